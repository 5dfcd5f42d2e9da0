"""What a source insists on, whatever plan it is sent."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from csacodes.errors import InvalidInput, PermissionDenied
from csacodes.jobs import Manifest, Member, Plan, accepts_worker
from csacodes.jobs.stored import check_allowed, check_transposes
from csacodes.jobs.work import Work
from csacodes.numbers import Labels, Lane, Scaling
from csacodes.ops import Operation, Shape
from csacodes.source.pooling import NEEDS_A_STUDY, Pool
from csacodes.source.rules import APPROVED, SELF, Rule, Supplier
from csacodes.v1 import source_pb2


def _first_that_allows(rules: Sequence[Rule], check: Callable[[Rule], None]) -> Rule:
    refusals = []
    for rule in rules:
        try:
            check(rule)
        except PermissionDenied as refusal:
            refusals.append(refusal)
        else:
            return rule
    raise refusals[0]


def _unmet(rule: Rule, what: str) -> PermissionDenied:
    return PermissionDenied(f"the policy of this source refuses {what}; it allows {rule.text!r}")


def _check_field(rule: Rule, lanes: Sequence[Lane]) -> None:
    """A result modulo a prime follows from the allowed one. One in an extension field does not."""
    for field, _ in lanes:
        if field.order != rule.field and (rule.field or field.polynomial):
            raise _unmet(rule, f"a field of order {field.order}, which no `field` condition names")


@dataclass(frozen=True)
class Policy:
    """An empty list allows all."""

    min_secure: int = 0
    #: Shell patterns. One with a colon matches addresses, any other ids, which TLS proves.
    workers: tuple[str, ...] = ()
    rules: tuple[Rule, ...] = ()
    #: Names on certificates.
    clients: tuple[str, ...] = ()
    private_result: bool = False
    #: The bound and the precision of every data set.
    scaling: Scaling = dataclasses.field(default_factory=Scaling)

    def __post_init__(self) -> None:
        if self.scaling.precision and self.scaling.bound is None:
            raise InvalidInput("--precision counts from the bound, so it needs --bound")

    @property
    def in_force(self) -> bool:
        return self != Policy()

    @property
    def approves(self) -> bool:
        """Whether it runs approved studies."""
        return any(rule.operation == APPROVED for rule in self.rules)

    @property
    def _others(self) -> list[Rule]:
        return [rule for rule in self.rules if rule.operation != APPROVED]

    def check_arrays(self) -> None:
        """If only studies are allowed, refuse all else: an array's shape would count the rows."""
        if self.approves and not self._others:
            raise PermissionDenied(
                "this source runs only the studies that its owner has approved; see client.table "
                "and client.propose"
            )

    def check_identities(self, tls: bool, named: bool = False) -> None:
        """Refuse a policy that names parties who cannot prove their names.

        `named` says that the owner gave the source a name, and so takes names on trust.
        """
        if self.clients and not tls:
            raise InvalidInput("--allow-clients needs --tls, as clients have no names without it")
        if self.names_others and not tls and not named:
            raise InvalidInput(
                "--allow-operations names other sources, which needs --tls, as sources have no "
                "names without it"
            )

    @property
    def names_others(self) -> bool:
        return any(rule.suppliers - {SELF} for rule in self.rules)

    def weaknesses(self) -> list[str]:
        """The ways in which a client can read the data, as far as the policy itself shows them."""
        if not self.in_force:
            return []
        found = [f"the rule {rule.text!r} {rule.weakness}" for rule in self.rules if rule.weakness]
        if not self.rules:
            found.append(
                "the policy allows any operation, so a client can supply a factor and read the "
                "data; see --allow-operations"
            )
        elif not self.private_result and not all(rule.pool for rule in self._others):
            found.append(
                "without --require-private-result, the workers' answers tell more than the result"
            )
        return found

    def check_client(self, name: str) -> None:
        if self.clients and name not in self.clients:
            raise PermissionDenied(
                f"this source does not serve client {name!r}; see --allow-clients"
            )

    def check_secure(self, secure: int) -> None:
        if secure < self.min_secure:
            raise PermissionDenied(f"this source demands secure={self.min_secure} or more")

    def _check_roster(self, roster: Sequence[Member]) -> None:
        for member in roster:
            if not accepts_worker(self.workers, member.id, member.address):
                raise PermissionDenied(
                    f"this source does not accept worker {member.id!r} at {member.address!r}; "
                    "see its --allow-workers"
                )

    def _rules_for(self, operation: Operation, private_result: bool) -> list[Rule]:
        if self._others and all(rule.pool for rule in self._others):
            what = f"all but pooled statistics of lazy arrays, on whole tables. {NEEDS_A_STUDY}"
            raise _unmet(self._others[0], what)
        check_allowed(operation, [rule.operation for rule in self.rules], "this source")
        self._check_private(private_result)
        return [rule for rule in self.rules if rule.names(operation)]

    def _check_private(self, private_result: bool) -> None:
        if self.private_result and not private_result:
            raise PermissionDenied("this source demands private_result=True")

    def pools_of(self, own: Supplier) -> list[Rule]:
        """The pooling rules that list this data set among their owners."""
        return [r for r in self.rules if r.pool and r.conditions[0].accepts(own, own.source)]

    def _first_pool(self, own: Supplier, check: Callable[[Rule, Pool], object]) -> Rule:
        """The first pooling rule that allows a request.

        Under rules, a source works alone only for a pool: else a slice could undo any rule.
        """
        if not (rules := self.pools_of(own)):
            raise _unmet(self.rules[0], "to work on this data set before it is shared")

        def check_rule(rule: Rule) -> None:
            assert rule.pool
            check(rule, rule.pool)

        return _first_that_allows(rules, check_rule)

    def check_work_intent(
        self, own: Supplier, intent: source_pb2.ShareRequest.Intent, is_moments: bool
    ) -> None:
        """`check_intent` for a data set on which the source is to work first."""

        def check(rule: Rule, pool: Pool) -> None:
            pool.check_kind(is_moments)
            pool.check_intent(
                intent.from_source, intent.secure if intent.HasField("secure") else None
            )

        self._check_private(intent.private_result)
        if self.rules:
            self._first_pool(own, check)

    def check_work(
        self, own: Supplier, work: Work, shape: Shape, labels: Labels
    ) -> dict[Rule, str]:
        """The pooling rules that allow it, each with what the owners must say of their work."""
        allowed = {}

        def check(rule: Rule, pool: Pool) -> None:
            allowed[rule] = pool.check_work(work, shape, labels)

        if self.rules:
            self._first_pool(own, check)
            for rule in self.pools_of(own):
                with contextlib.suppress(PermissionDenied):
                    assert rule.pool
                    check(rule, rule.pool)
        return allowed

    def check_worked_plan(
        self, plan: Plan, origins: Sequence[source_pb2.Origin], position: int, pools: Sequence[Rule]
    ) -> Rule | None:
        """`check_plan` for the outcome of work, which `check_work` found these `pools` to allow."""
        own = origins[position]
        suppliers = [Supplier(each.source, each.data_set) for each in origins]

        def check(rule: Rule) -> None:
            assert rule.pool
            _check_field(rule, plan.lanes)
            if not rule.has_each_owner_once(suppliers, own.source):
                raise _unmet(rule, "a job in which not exactly these owners take part")
            rule.pool.check_plan(plan, origins, own)

        self.check_secure(plan.secure)
        self._check_roster(plan.roster)
        self._check_private(plan.private_result)
        return _first_that_allows(pools, check) if self.rules else None

    def check_intent(
        self, operation: Operation, from_source: Sequence[bool], private_result: bool
    ) -> None:
        """Refuse what no data set and no plan could make allowed."""

        def check(rule: Rule) -> None:
            for operand, remote in enumerate(from_source):
                if rule.on_supplier(operand) and not remote:
                    raise _unmet(rule, f"this supplier of operand x{operand}")

        if rules := self._rules_for(operation, private_result):
            _first_that_allows(rules, check)

    def check_plan(
        self, plan: Plan, suppliers: Sequence[Supplier | None], own_name: str
    ) -> Rule | None:
        """Returns the rule that allows it, if there are rules."""
        layout = plan.layout

        def check(rule: Rule) -> None:
            _check_field(rule, plan.lanes)
            for operand, (given, shape) in enumerate(zip(suppliers, layout.shapes, strict=True)):
                if not all(each.accepts(given, own_name) for each in rule.on_supplier(operand)):
                    raise _unmet(rule, f"this supplier of operand x{operand}")
                if not all(each.fits(shape) for each in rule.on_shape(operand)):
                    raise _unmet(rule, f"shape {shape} for operand x{operand}")
                if rule.operands and not rule.on_shape(operand):
                    check_transposes(layout.operation, operand, layout.items[operand])

        self.check_secure(plan.secure)
        self._check_roster(plan.roster)
        rules = self._rules_for(layout.operation, plan.private_result)
        return _first_that_allows(rules, check) if rules else None

    def check_row_steps(self, private_result: bool) -> None:
        """A filter of the client's choosing could single out a row, whatever else is checked."""
        if self.in_force and not self.approves:
            raise PermissionDenied(
                "a source that has a policy runs no row steps, unless it has the rule `approved`"
            )
        self._check_private(private_result)

    def check_storing(self) -> None:
        if self.private_result:
            raise PermissionDenied("this source demands private_result, which stored data lacks")
        if self.rules and all(rule.conditions for rule in self.rules):
            raise PermissionDenied(
                "each rule of this source has conditions on the operands, which stored data cannot "
                "keep; use the data set as a Remote"
            )

    def restrict(self, manifest: Manifest, roster: Sequence[Member]) -> Manifest:
        """The manifest with this policy written into it, for the workers to enforce."""
        self.check_secure(manifest.secure)
        self._check_roster(roster)
        self.check_storing()
        readers, operations = manifest.readers, manifest.operations
        if self.clients:
            readers = tuple(name for name in self.clients if manifest.readable_by(name))
        if self.rules:
            plain = [rule for rule in self.rules if not rule.conditions]
            first = _first_that_allows(plain, lambda rule: _check_field(rule, manifest.lanes))
            operations = tuple(rule.operation for rule in plain if rule.field == first.field)
        return dataclasses.replace(manifest, readers=readers, operations=operations)
