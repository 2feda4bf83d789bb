"""The passage between the two wells of the Maier-Stein model."""

import torchinstanton as ti
from torchinstanton.models import MaierStein

model = MaierStein(beta=10)
result = ti.solve(model, [-1, 0], ti.Point([1, 0]))
print(result)
result.plot(model).savefig("maier-stein.png", dpi=80)
