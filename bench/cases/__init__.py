"""Problems, densities and known answers that the benchmarks and the tests share."""
