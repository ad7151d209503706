"""Arrays in, arrays out: factorisations, rank, doubled precision and distributions."""
