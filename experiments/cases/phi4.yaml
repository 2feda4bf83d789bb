# The paper's phi^4 equation: the path that dominates E exp(2 phi(0) / eps).
model:
  class_path: torchinstanton.models.Phi4
start: 0
end:
  class_path: torchinstanton.Cost
  init_args:
    f:
      class_path: center
      scale: -2
