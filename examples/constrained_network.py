"""Train a small network whose outputs always meet their constraints. It needs PyTorch.

Four generators must together supply a demand, each within its capacity, and the first two share a line. From the demand
and the prices, the network learns the cheapest dispatch. Its last layer projects on the constraints of each sample.

python examples/constrained_network.py --steps 300
"""

from __future__ import annotations

import argparse

import numpy as np

import crmfast as cf

try:
    import torch
except ImportError:
    raise SystemExit("this example needs PyTorch: run `pip install torch`") from None

CAPACITY, SHARED, LINE = np.array([1.0, 0.8, 0.6, 0.9]), np.array([1.0, 1.0, 0.0, 0.0]), 1.2


def constraints(demand: torch.Tensor) -> list[cf.Set]:
    return [cf.Box(0, CAPACITY), cf.Hyperplane(np.ones(4), cf.Batched(demand)), cf.Halfspace(SHARED, LINE)]


def samples(count: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Demands, prices, and the dispatches that minimise ``prices @ x + x @ x / 2``."""
    demand, prices = 0.5 + 2 * torch.rand(count), torch.rand(count, 4)
    return demand, prices, torch.tensor(cf.nearest_batch(constraints(demand), -prices).x, dtype=torch.float32)


def train(steps: int, seed: int) -> tuple[list[float], float]:
    """The loss of each step, on fresh samples, and the most by which any output has missed a constraint."""
    torch.manual_seed(seed)
    network = torch.nn.Sequential(torch.nn.Linear(5, 32), torch.nn.Tanh(), torch.nn.Linear(32, 4))
    layer, losses, violation = cf.interop.torch_layer(constraints), [], 0.0
    for _ in range(steps):
        demand, prices, best = samples(128)
        dispatch = layer(network(torch.column_stack([demand, prices])), demand)
        loss = (dispatch - best).square().sum(dim=1).mean()
        network.zero_grad()
        loss.backward()
        with torch.no_grad():
            for weights in network.parameters():
                weights -= 0.3 * weights.grad
        x = dispatch.detach().numpy()
        misses = -x, x - CAPACITY, abs(x.sum(axis=1) - demand.numpy()), x @ SHARED - LINE
        violation = max(violation, *(float(miss.max()) for miss in misses))
        losses.append(loss.item())
    return losses, violation


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.steps < 1 or not 0 <= options.seed < 2**64:
        parser.error("--steps must be at least 1, and --seed from 0 to 2**64 - 1")
    losses, violation = train(options.steps, options.seed)
    print(f"the loss went from {losses[0]:.2g} to {losses[-1]:.2g} in {options.steps} steps")
    print(f"no output, in float32, missed a constraint by more than {violation:.1g}")


if __name__ == "__main__":
    main()
