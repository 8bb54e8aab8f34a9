"""From a source to fitted factors: placing, starts, hold-outs, one fit, and the final codes."""
