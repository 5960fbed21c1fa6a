"""Problems with polyhedra, rewritten so that each row counts as a set."""

from functools import cached_property

from crmfast._kinds import StepKind
from crmfast._polyhedra.rows import Rows
from crmfast._polyhedra.slack_form import SlackForm
from crmfast._runtime.kernel import Kernel
from crmfast._runtime.objects import Method, Plan, Set
from crmfast._util import memory
from crmfast._util.layout import Layout
from crmfast.methods import CRM, DR, MAP, Auto, LeastSquares, Simultaneous

FEW_ENTRIES = 4096  # up to here Douglas-Rachford keeps a whole block for each row, and so can run on lanes


class _AutoByRows(Method):
    _step_kind = StepKind.AUTO_BY_ROWS

    def __init__(self, slack: SlackForm, relax: float) -> None:
        self._define(size=slack.size, work=slack.work, slack=slack, relax=relax)


class _DRByRows(Method):
    _step_kind = StepKind.DR_BY_ROWS

    def __init__(self, relax: float) -> None:
        self._define(relax=relax)


class Forms:
    """A problem in each of the forms that the methods need. They are made on first use, and never change."""

    def __init__(self, entries: list[Rows | Kernel | Set], layout: Layout) -> None:
        self.entries, self.layout = entries, layout
        self.parts = [entry._kernel(layout) if isinstance(entry, Set) else entry for entry in entries]
        self.polyhedra = [part for part in self.parts if isinstance(part, Rows)]
        self.others = [part for part in self.parts if not isinstance(part, Rows)]

    @cached_property
    def families(self) -> list[Kernel]:
        """A family remembers its rows' slacks in the work, so each gets a part that no other set touches."""
        kernels, offset = [], max((kernel.work for kernel in self.others), default=0)
        for part in self.parts:
            if isinstance(part, Rows):
                part = part.family(self.layout, offset)
                offset = part.work
            kernels.append(part)
        return kernels

    @cached_property
    def slack(self) -> SlackForm:
        return SlackForm(self.polyhedra, self.others, self.layout)

    @cached_property
    def slabs(self) -> list[Kernel]:
        kernels: list[Kernel] = []
        for part in self.parts:
            kernels += [part.slab(self.layout, i) for i in range(part.m)] if isinstance(part, Rows) else [part]
        return kernels * 2 if len(kernels) == 1 else kernels

    def plan(self, method: Method) -> Plan:
        layout, rows = self.layout, sum(part.m for part in self.polyhedra)
        if type(method) is Auto:
            form = self.slack.size, self.slack.work, False  # as format 1 stores it
            return Plan(layout, self.families, method, _AutoByRows(self.slack, *method._options()), form)
        if isinstance(method, LeastSquares):
            return Plan(layout, self.families, method)
        if type(method) in (CRM, MAP, Simultaneous) and rows + len(self.others) != 2:
            return Plan(layout, self.families, method)
        if type(method) is DR and rows * layout.n > FEW_ENTRIES and rows + len(self.others) > 2:
            return Plan(layout, self.families, method, _DRByRows(method.relax), (method.relax,))
        what = f"{method!r}, which takes each of {rows} rows as a dense set,"
        memory.require(rows * (5 * layout.n + 200), what, "the methods 'auto', 'crm', 'dr' and 'map' do not")
        return Plan(layout, self.slabs, method)
