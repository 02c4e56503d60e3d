"""The state spaces. Each array lies far from all others, so a stray address meets none of them."""

import numpy as np

from tests.compiler.cuda.ptx.text import WARP, Fault

SECTOR = 32
"""The bytes that device memory moves at least."""

UNSET = 0xFF
"""What memory and registers hold at first: NaN as a float, and a wild address."""

WINDOW = 2**60
"""From an address in a space other than the global one to its generic address."""

_OFFSET_BITS = 40
_MANY = -1
_THREADS = np.arange(WARP)


class Region:
    """An array. A local one has a row for each thread."""

    def __init__(self, name, space, size, content=b"", is_writable=True):
        self.name, self.space, self.size, self.is_writable = name, space, size, is_writable
        self.bytes = np.full((WARP if space == "local" else 1, size + -size % 8), UNSET, np.uint8)
        self.bytes[:, : len(content)] = np.frombuffer(content, np.uint8)
        self.views = {width: self.bytes.view(f"u{width}") for width in (1, 2, 4, 8)}
        self.rows = _THREADS if space == "local" else np.zeros(WARP, int)
        self.requests = self.sectors = self.used_bytes = 0
        """Accesses by a warp, the sectors that they touched, and the bytes that threads wanted."""
        self.users = {"load": {}, "store": {}}
        """The thread that has used each address since the last barrier, or `_MANY`."""

    def check_races(self, access, addresses, threads):
        loads, stores = self.users.values()
        for address, thread in zip(addresses, threads, strict=True):
            rival = loads.get(address, thread) if access == "store" else thread
            if rival != thread or stores.get(address, thread) != thread:
                raise Fault(f"threads race for a place in {self.name}, with no barrier between")
            if self.users[access].setdefault(address, thread) != thread:
                self.users[access][address] = _MANY


class Memory:
    def __init__(self, on):
        self.on, self.regions = on, {}

    def add(self, region):
        """The region's address."""
        self.regions[len(self.regions) + 1] = region
        return len(self.regions) << _OFFSET_BITS

    def load(self, space, addresses, offset, targets):
        """Consecutive numbers into `targets`, which are unsigned views of registers."""
        width = targets[0].itemsize
        region, place = self._find("load", space, addresses, offset, width, len(targets))
        view, on = region.views[width], self.on
        for k, target in enumerate(targets):
            if isinstance(place, int):
                np.copyto(target, view[:, place + k], where=on)
            else:
                target[on] = view[region.rows[on], place + k]

    def store(self, space, addresses, offset, sources):
        width = sources[0].itemsize
        region, place = self._find("store", space, addresses, offset, width, len(sources))
        view, on = region.views[width], self.on
        for k, source in enumerate(sources):
            if isinstance(place, int) and region.space == "local":
                np.copyto(view[:, place + k], source, where=on)
                continue
            where = region.rows[on], np.broadcast_to(place + k, on.sum())
            view[where] = source[on]

    def fetch_add(self, space, addresses, offset, target, amounts):
        region, places = self._find("atom", space, addresses, offset, target.itemsize, 1)
        numbers, threads = region.views[target.itemsize][0], np.flatnonzero(self.on)
        # No order is promised, so it is not the one that a kernel would most likely count on.
        for thread, place in reversed(list(np.broadcast(threads, places))):
            target[thread], numbers[place] = numbers[place], numbers[place] + amounts[thread]

    def barrier(self):
        for region in self.regions.values():
            for users in region.users.values():
                users.clear()

    def _find(self, access, space, addresses, offset, width, count):
        """The region, and the place in it of each active thread, or one place for all."""
        every = addresses[self.on].tolist()
        distinct, size = set(every), width * count
        number, first = divmod(min(distinct) + offset, 2**_OFFSET_BITS)
        base = (number << _OFFSET_BITS) - offset
        region = self.regions.get(number % (WINDOW >> _OFFSET_BITS))
        if region is None or space not in _spaces(region, number << _OFFSET_BITS):
            raise Fault(f"{min(distinct) + offset:#x} is no address in {space} memory")
        space = region.space
        if (end := max(distinct) - base + size) > region.size:
            raise Fault(f"a {access} reaches byte {end} of {region.name}, of {region.size}")
        if first % size or (len(distinct) > 1 and any((x - base) % size for x in distinct)):
            raise Fault(f"a {access} of {size} bytes in {region.name} is misaligned")
        if access != "load" and not region.is_writable:
            raise Fault(f"a store goes to {region.name}, which is an input")
        if space != "local" and region.is_writable and access != "atom":
            threads = np.flatnonzero(self.on).tolist()
            for k in range(count):
                region.check_races(access, [x - base + k * width for x in every], threads)
        region.requests += 1
        if space == "global":
            region.sectors += len({(x - base) // SECTOR for x in distinct})
        region.used_bytes += size * len(every if space == "local" else distinct)
        return region, first // width if len(distinct) == 1 else (np.array(every) - base) // width


def _spaces(region, address):
    """Those in which the address means this region."""
    if region.space == "global":
        return ("global", "generic") if 0 < address < WINDOW else ()
    return {0: [region.space], 1: ["generic"]}.get(address // WINDOW, ())
