# The paper's Burgers equation: a front whose filtered gradient is -10.
model:
  class_path: torchinstanton.models.Burgers
start: 0
end:
  class_path: torchinstanton.Event
  init_args:
    observable: gradient
    value: -10
