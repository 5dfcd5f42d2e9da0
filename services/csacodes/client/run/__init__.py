"""A job from its opened inputs to its result: plan it, run it, and plan it again if need be."""
