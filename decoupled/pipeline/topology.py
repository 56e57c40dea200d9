"""Which group holds which blocks, and who talks to whom."""

from msgspec import Struct

COORDINATOR = -1  # the groups are 0, 1, ...


def name_of(node: int) -> str:
    return "coordinator" if node == COORDINATOR else f"group{node}"


class Topology(Struct, frozen=True):
    """A chain of groups. The coordinator has a link to each."""

    split: tuple[int, ...]  # the number of blocks in each group

    @property
    def groups(self) -> range:
        return range(len(self.split))

    @property
    def last(self) -> int:
        return len(self.split) - 1

    def blocks(self, group: int | None = None) -> range:
        """The numbers of a group's blocks, or of all."""
        if group is None:
            return range(sum(self.split))
        return range(sum(self.split[:group]), sum(self.split[: group + 1]))

    def upstream(self, group: int) -> int | None:
        return group - 1 if group else None

    def downstream(self, group: int) -> int | None:
        return group + 1 if group < self.last else None

    def peers(self, node: int) -> list[int]:
        if node == COORDINATOR:
            return list(self.groups)
        neighbours = self.upstream(node), self.downstream(node)
        return [COORDINATOR, *(peer for peer in neighbours if peer is not None)]
