"""One of the two processes of `test_two_processes_match_one`."""

import sys
from pathlib import Path

import jax
import numpy as np

if __name__ == "__main__":
    address, folder, index = sys.argv[1], Path(sys.argv[2]), int(sys.argv[3])
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address, 2, index, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )

    from tests.engines.test_devices import solve
    from tests.support import starts

    sharding = jax.NamedSharding(jax.make_mesh((2,), ("lanes",)), jax.P("lanes"))
    x0 = jax.make_array_from_process_local_data(sharding, np.split(starts(12, 3), 2)[index])
    np.save(folder / f"{index}.npy", solve(x0, np.ones(3)).x.addressable_data(0))
    (folder / f"{index}.hlo").write_text(jax.jit(solve).lower(x0, np.ones(3)).compile().as_text())
    jax.distributed.shutdown()
