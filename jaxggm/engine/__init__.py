"""The machinery that methods share: the loop, the tour walk, the level pass and its solves."""
