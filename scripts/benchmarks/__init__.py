"""Timings beside other tools. The peers are the `benchmark` extra; nothing else imports this package."""
