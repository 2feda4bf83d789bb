# The paper's Ornstein-Uhlenbeck process. The exact action is 4.25.
model:
  class_path: torchinstanton.models.OrnsteinUhlenbeck
start: [0, 0]
end:
  class_path: torchinstanton.Momentum
  init_args:
    p: [4, 1]
