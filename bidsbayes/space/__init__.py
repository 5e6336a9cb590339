"""Where values live, with smoothing, clusters, parcels and wavelets."""
