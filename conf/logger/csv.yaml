# metrics.csv alone.
backend: csv
