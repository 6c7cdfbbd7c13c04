"""The ultrafast bootstrap (Minh, Nguyen and von Haeseler 2013; Hoang et al. 2018).

Each replicate resamples the sites, and takes the best of many trees by their site likelihoods.
``climbs`` visits those trees, and ``collection`` gathers them in rounds. ``regions`` describes each
one by where it differs from a reference tree, so that ``scores`` fits a region only once, however
many trees have it, and sums it over the ``resamples``. ``contest`` finds each replicate's winner,
and ``rescoring`` does so again under another model. ``replicates`` turns the winners into trees,
and ``run`` joins the steps.
"""
