"""Times ppmodels beside its peers: `python make.py bench`."""
