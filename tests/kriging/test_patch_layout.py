import numpy as np
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from jaxlattice.kriging.patches.layout import PatchLayout, usual_sizes


@given(
    st.sampled_from([(900,), (61, 48), (1, 300), (13, 18, 11)]),
    st.sampled_from([0.1, 1.5, 5]),
    st.sampled_from([0.02, 0.3, 0.9]),
)
def test_patches_share_out_the_gaps_and_have_all_the_cells_beside_them(shape, width, missing):
    observed = ref.blobs(shape, width, missing)
    layout, owners = PatchLayout(observed, ~observed, usual_sizes(shape)), np.zeros(shape, int)
    for box in layout.boxes():
        own, chosen = np.zeros((2, *shape), bool)
        own[tuple(box.cells(~observed))] = True
        owners += own
        neighbours, targets, blend = layout.patch(box)
        chosen[tuple(neighbours)] = True
        assert chosen.sum() == neighbours.shape[1] >= min(observed.sum(), 20)
        assert observed[chosen].all()
        assert chosen[ndimage.binary_dilation(own, np.ones((3,) * len(shape))) & observed].all()
        assert not observed[tuple(targets)].any()
        assert own[tuple(targets)].sum() == own.sum()
        assert blend.min() > 0
    assert (owners == ~observed).all()


def test_a_patch_far_from_all_data_finds_them():
    observed = np.zeros((700, 530), bool)
    observed[:20, :25] = True
    layout = PatchLayout(observed, ~observed, usual_sizes(observed.shape))
    assert layout.patch(layout.boxes()[-1]).neighbours.shape[1] >= 50
