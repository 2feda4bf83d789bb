# From one well of the Maier-Stein system to the other, over the saddle at the origin.
model:
  class_path: torchinstanton.models.MaierStein
  init_args:
    beta: 10
start: [-1, 0]
end:
  class_path: torchinstanton.Point
  init_args:
    x: [1, 0]
