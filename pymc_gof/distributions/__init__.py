"""Log CDFs, log survival functions and samplers of distributions, as array functions."""
