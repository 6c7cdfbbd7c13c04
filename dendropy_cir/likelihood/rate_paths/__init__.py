"""Questions about a site's whole path of rates, on a chain of states and rate cells."""
