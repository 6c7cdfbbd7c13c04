"""How work is run: jobs, threads, clusters, progress, and the store of finished steps."""
