# Keeps a distribution over each rate, and cancels the mother before it looks for the fetus.
_target_: rttraq.joint.tracker.JointTracker
_partial_: true
models: {_target_: dqpp.training.weights.load_models}
