"""Speed and memory, as ratios to plain baselines measured in the same run."""
