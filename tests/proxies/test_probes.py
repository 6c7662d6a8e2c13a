import torch
from support import photo

from proxiqa.io.images import to_tensor
from proxiqa.proxies.distortions import jpeg, probe
from proxiqa.proxies.planes import to_opponent

REFERENCE = (0.25 + to_tensor(photo(64, 64)) / 2).repeat(16, 1, 1, 1)  # far from being clipped
DISTORTED = jpeg(REFERENCE, 20)


def relative_steps(**options):
    """The size of each image's probe in luma and in either colour difference, as a part of its error there."""
    torch.manual_seed(0)
    moved = probe(REFERENCE, DISTORTED, **options)
    step, error = (to_opponent(each - DISTORTED).square().mean(dim=(2, 3)).sqrt() for each in (moved, REFERENCE))
    return step / error


def test_a_probe_is_a_fixed_part_of_the_error():
    assert torch.allclose(relative_steps(), torch.tensor(0.3), atol=0.01)


def test_probes_apart_move_luma_or_chroma():
    moved = relative_steps(apart=True) > 0.01
    assert {tuple(row) for row in moved.tolist()} == {(True, False, False), (False, True, True)}
