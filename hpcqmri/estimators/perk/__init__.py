"""Parameter estimation via regression with kernels (Nataraj 2018, chapter 5)."""
