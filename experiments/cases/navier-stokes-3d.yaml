# Three-dimensional Navier-Stokes on 32 x 32 x 32 points: a strong compression along z at the origin.
model:
  class_path: torchinstanton.models.NavierStokes3D
start: 0
end:
  class_path: torchinstanton.Event
  init_args:
    observable: strain
    value: -15
duration: 1
compare:
  steps: 32
