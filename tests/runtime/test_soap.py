import torch

from proxiqa.runtime.soap import Soap


def test_soap_beats_adam_on_correlated_inputs():
    def final_loss(kind):
        torch.manual_seed(0)
        inputs = torch.randn(256, 16) * torch.logspace(0, -3, 16) @ torch.linalg.qr(torch.randn(16, 16)).Q
        layer, targets = torch.nn.Linear(16, 8, bias=False), inputs @ torch.randn(16, 8)
        optimizer = kind(layer.parameters(), lr=0.05)
        for step in range(300):
            optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / 300)
            optimizer.zero_grad()
            loss = (layer(inputs) - targets).square().mean()
            loss.backward()
            optimizer.step()
        return loss.item()

    assert final_loss(Soap) < 0.6 * final_loss(torch.optim.Adam)
