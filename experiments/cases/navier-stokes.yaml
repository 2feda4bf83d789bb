# Two-dimensional Navier-Stokes on 64 x 64 points: a flow with a given strain at the origin.
model:
  class_path: torchinstanton.models.NavierStokes2D
start: 0
end:
  class_path: torchinstanton.Event
  init_args:
    observable: strain
    value: 15
compare:
  steps: 64
