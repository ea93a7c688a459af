import json

import numpy as np
import pytest

from nnm_gym import assets, controllers


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"history": 10**12}, "do not fit"),
        ({"fold_below": 0}, "and no fold"),
        ({"activation": "gelu"}, "unknown activation"),
    ],
)
def test_settings_that_do_not_suit_the_network_are_refused(change, cause):
    entries = dict(np.load(min(assets.FOLDER.glob("ppo-history-*.npz"))))
    entries["settings"] = json.dumps(json.loads(str(entries["settings"])) | change)
    np.savez("bad.npz", **entries)
    with pytest.raises(ValueError, match=rf"bad\.npz is damaged.*{cause}"):
        controllers.Agent.load("bad.npz")
