# How often is the Burgers gradient steeper than z? 128 points resolve these mild fronts.
model:
  class_path: torchinstanton.models.Burgers
  init_args:
    points: 128
start: 0
end:
  class_path: torchinstanton.Event
  init_args:
    observable: gradient
    value: -3
tail:
  eps: [0.25]
  values: [-0.5, -1, -1.5, -2, -3]
  samples: 200
  direct_samples: 1000
