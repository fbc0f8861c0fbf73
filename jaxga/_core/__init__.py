"""What operators, algorithms and problems share: settings, scores and the problem protocol."""
