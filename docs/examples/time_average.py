"""A large integral of x³ comes most cheaply from one short burst."""

import torchinstanton as ti

cubes = ti.Integral(lambda x: x[:, 0] ** 3)
result = ti.solve(ti.Model(lambda x: -x), [0], ti.Event(cubes, 1), duration=30)
print(result)  # 0.96549
result.plot().savefig("wider-burst.png", dpi=80)
