# Run from this folder, so that planar.py is found.
model:
  class_path: torchinstanton.Model
  init_args:
    drift: planar.drift
    covariance: [1, 0.25]
start: [0, 0]
end:
  class_path: torchinstanton.Event
  init_args:
    observable: [1, 2] # x + 2y
    value: 3
duration: 1
tail:
  eps: [0.5, 0.1]
