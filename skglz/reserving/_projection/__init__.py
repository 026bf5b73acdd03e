"""From a fitted triangle to its future cells, its reserve, and their errors and draws.

Start at `fitted`. It takes the future cells' means from `projection`, which adds any prior loss
ratio and any `tail`, with their derivatives by the `delta_method`. `runoff` turns these into
process and parameter variances, and into draws.
"""
