"""libpll's AVX2 likelihood through ctypes, as the yardstick for speed (Debian: libpll-dev)."""

import ctypes
import ctypes.util
from ctypes import c_double, c_int, c_uint, c_void_p

import numpy as np

import dendropy_cir as dc
from dendropy_cir.data.alignments.symbols import spell_state_sets

AVX2, PATTERN_TIP, NO_SCALER = 1 << 2, 1 << 4, -1


def _pointer(array):
    return array.ctypes.data_as(c_void_p)


class Libpll:
    """The compressed patterns of a prepared problem, under gamma categories."""

    def __init__(self, problem, substitution, n_categories, tip_tables):
        self._lib = lib = ctypes.CDLL(ctypes.util.find_library("pll"))
        lib.pll_partition_create.restype = c_void_p
        lib.pll_compute_edge_loglikelihood.restype = c_double
        topology, patterns = problem.topology, problem.partitions[0].patterns
        tips, n = topology.n_leaves, substitution.n_states
        inner = len(topology.joins) - 1  # the last join is the edge that it evaluates
        self._lengths = topology.lengths(problem.tree.lengths)[:-1]
        sizes = (tips, inner, n, len(patterns.counts), 1, len(self._lengths), n_categories, inner)
        attributes = AVX2 | PATTERN_TIP * tip_tables
        self._partition = c_void_p(lib.pll_partition_create(*sizes, attributes))

        spellings = spell_state_sets(patterns.state_sets, patterns.data_type)
        symbols = np.array([s if len(s) == 1 else "?" for s in spellings], dtype="S1")
        known = (c_uint * 256).in_dll(lib, "pll_map_nt" if n == 4 else "pll_map_aa")
        for tip, row in enumerate(patterns.codes):
            if not lib.pll_set_tip_states(self._partition, tip, known, symbols[row].tobytes()):
                raise RuntimeError("libpll rejects a sequence")
        lib.pll_set_pattern_weights(self._partition, _pointer(patterns.counts.astype(np.uint32)))
        lib.pll_set_frequencies(self._partition, 0, _pointer(substitution.frequencies))
        exchangeabilities = substitution.exchangeabilities[np.triu_indices(n, 1)]
        lib.pll_set_subst_params(self._partition, 0, _pointer(exchangeabilities))

        def slots(node):
            return node, node, node - tips if node >= tips else NO_SCALER

        operations = [
            (node, node - tips, *slots(left), *slots(right))
            for node, (left, right) in enumerate(topology.joins[:-1], tips)
        ]
        self._operations = np.array(operations, dtype=np.int32)
        self._matrices = np.arange(len(self._lengths), dtype=np.uint32)
        self._zeros = np.zeros(n_categories, dtype=np.uint32)
        left, right = topology.joins[-1]
        self._lengths[right] += self._lengths[left]
        self._edge = [c_int(x) for x in (*slots(left)[1:], *slots(right)[1:], right)]

    def log_likelihood(self, alpha):
        lib, partition, zeros = self._lib, self._partition, _pointer(self._zeros)
        rates = dc.Gamma(alpha, len(self._zeros)).chain().rates
        lib.pll_set_category_rates(partition, _pointer(rates))
        lib.pll_update_prob_matrices(
            partition, zeros, _pointer(self._matrices), _pointer(self._lengths), len(self._lengths)
        )
        lib.pll_update_partials(partition, _pointer(self._operations), len(self._operations))
        return lib.pll_compute_edge_loglikelihood(partition, *self._edge, zeros, None)
