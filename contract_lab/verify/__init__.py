"""The one judge: a candidate in, a status and a certificate out."""
