# Two-dimensional MHD with a weakly forced field: the flow squeezes it into a current sheet.
model:
  class_path: torchinstanton.models.MHD2D
  init_args:
    magnetic_forcing: 0.01
start: 0
end:
  class_path: torchinstanton.Event
  init_args:
    observable: current
    value: 3
compare:
  steps: 64
