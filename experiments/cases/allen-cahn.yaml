# The Allen-Cahn field flips from 1 to -1. The domain is long enough for a droplet to form.
model:
  class_path: torchinstanton.models.AllenCahn
  init_args:
    length: 10
start: 1
end:
  class_path: torchinstanton.Point
  init_args:
    x: -1
