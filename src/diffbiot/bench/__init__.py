"""The benchmark: what is timed, and the answers that it must give."""
