"""Each module is one choice of --only. It defines `rows(bench)`, which yields the table's rows."""
