"""Many solves with known answers, which test what `tol=None` claims: `make campaign`."""
