# Vectors, sums and threads: headers only.
