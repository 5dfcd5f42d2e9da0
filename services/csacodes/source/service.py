"""The source's handler."""

import asyncio
import dataclasses
import functools
import logging
import re
import secrets
import time
from collections.abc import AsyncIterator
from pathlib import Path

from csacodes.errors import Error, InvalidInput, LimitExceeded, PermissionDenied
from csacodes.files import ReadOptions
from csacodes.jobs import Guarantees, Operand, footprint
from csacodes.jobs.exact import ExactOperand
from csacodes.jobs.work import Work
from csacodes.numbers import measure
from csacodes.sharing.admission import Admission
from csacodes.sharing.senders import Sharing, store
from csacodes.source.approvals import ApprovalFolder
from csacodes.source.audit import AuditLog, Request
from csacodes.source.digests import version_key, version_of
from csacodes.source.inputs import receive_array
from csacodes.source.opening import DataFolder, OpenInput
from csacodes.source.origins import check_pairing, origin_tags, origins_of, reorder, supplier_of
from csacodes.source.outline import outline
from csacodes.source.places import Places
from csacodes.source.policy import Policy
from csacodes.source.pooling import ALONE
from csacodes.source.rules import Rule, Supplier
from csacodes.source.studies import RowRequest, describe_table
from csacodes.source.working import describe_work, perform, prepare
from csacodes.tls.identity import Tls, caller, client_of
from csacodes.transport.channels import Channels
from csacodes.transport.server import Service
from csacodes.transport.status import Context, rpc
from csacodes.transport.streams import Outbox, responses
from csacodes.transport.tasks import Budget, offload, task_group
from csacodes.transport.telemetry import current_job
from csacodes.v1 import source_pb2 as pb
from csacodes.wire import messages
from csacodes.wire.chunks import array_chunks, array_header
from csacodes.wire.labels import labels_from, labels_to
from csacodes.wire.programs import work_from
from csacodes.wire.source_messages import SOURCE_REVISION, guarantees_from, scaling_from
from csacodes.wire.tables import row_work_from, table_info_to

_MAX_OPEN_ROUNDS = 64
_Requests = AsyncIterator[pb.ShareRequest]
_Outbox = Outbox[pb.ShareResponse]

log = logging.getLogger(__name__)


class SourceService(Service):
    name = "csacodes.v1.SourceService"

    def __init__(
        self,
        *,
        folder: Path | None,
        read_options: ReadOptions,
        policy: Policy,
        tls: Tls | None,
        memory: int,
        max_input: int,
        max_jobs: int,
        audit_log: Path | None = None,
        name: str = "",
    ) -> None:
        super().__init__()
        if folder and not folder.is_dir():
            raise InvalidInput(f"--data {str(folder)!r} is not a folder")
        self._name = tls.identity.name if tls else name or secrets.token_hex(8)
        if name not in ("", self._name) or not re.fullmatch(r"[\w.-]*", name):
            raise InvalidInput(
                "--name has letters, digits, '.', '-' or '_', and with --tls is the certificate's"
            )
        policy.check_identities(tls is not None, bool(name))
        self._data = DataFolder(folder, read_options, memory, policy, tls is not None, bool(name))
        for file, each in {"": policy, **self._data.policies()}.items():
            weaknesses = each.weaknesses()
            if (each.names_others or each.approves) and not tls:
                weaknesses.append("without --tls, anyone can pose as a source that the rules name")
            for weakness in weaknesses:
                log.warning("%s", f"{file}: {weakness}" if file else weakness)
        self._note_rules()
        self._audit = AuditLog(audit_log)
        self._channels, self._memory = Channels(tls), Budget(memory)
        self._max_input, self._places = max_input, Places(max_jobs)
        self._seconds = self.metrics.counter("phase_seconds", "Time spent in each phase.", "phase")
        self._bytes = self.metrics.counter("phase_bytes", "Bytes of symbols moved.", "phase")
        self.metrics.gauge("held_bytes", "Memory reserved for rounds.", lambda: self._memory.held)

    @property
    def busy(self) -> bool:
        return self._places.taken > 0

    async def close(self) -> None:
        await self._channels.close()

    def refused(self, name: str, error: Error) -> None:
        self._audit.record(Request(name, address=""), "refused", str(error))

    @rpc("client", response=pb.ShareResponse)
    async def Share(self, requests: _Requests, context: Context) -> None:
        self.refuse_if_draining()
        requests, asked = aiter(requests), Request(caller(context).name, context.peer())
        with self._audit.watching(asked):
            first = await anext(requests, None)
            if not first or not first.open.HasField("input"):
                raise InvalidInput("a call starts with `open`, naming a data set or an array")
            policy = self._check_opening(first.open, asked)
            with self._places.hold(client_of(context)):
                async with responses(context) as outbox:
                    if first.open.outline:
                        await self._outline(first.open, policy, outbox, asked)
                    else:
                        await self._share(first.open, policy, requests, outbox, asked)

    def _check_opening(self, opening: pb.ShareRequest.Open, asked: Request) -> Policy:
        """Check all that the policy can decide before the data is opened, and return the policy."""
        intent, policy, operation = opening.intent, self._data.policy, None
        asked.data_set = opening.data_set
        if intent.HasField("operation"):
            operation = messages.operation_from(intent.operation)
            asked.operation, asked.operand = operation.signature, intent.operand
            asked.private_result = intent.private_result
        elif opening.HasField("intent"):
            asked.operation = "store"
        if intent.HasField("secure"):
            asked.secure = intent.secure
        policy.check_client(asked.client)
        if asked.secure is not None:
            policy.check_secure(asked.secure)
        extras = opening.HasField("work") + opening.HasField("row_work")
        if extras + opening.one_item + opening.outline > bool(opening.data_set):
            raise InvalidInput(
                "`work`, `row_work`, `one_item` and `outline` are for a data set, one at a time"
            )
        if opening.data_set:
            policy = self._data.policy_of(opening.data_set)
        if not opening.HasField("row_work") and not (opening.outline and opening.HasField("table")):
            policy.check_arrays()
        if opening.HasField("row_work"):
            policy.check_row_steps(intent.private_result)
        elif opening.HasField("work"):
            own = Supplier(self._name, opening.data_set)
            policy.check_work_intent(own, intent, is_moments=bool(opening.work.moments))
        elif operation:
            policy.check_intent(operation, intent.from_source, intent.private_result)
        elif opening.HasField("intent"):
            policy.check_storing()
        return policy

    async def _outline(
        self, opening: pb.ShareRequest.Open, policy: Policy, outbox: _Outbox, asked: Request
    ) -> None:
        name, full_names = opening.data_set, opening.full_names

        def described() -> pb.ShareResponse.Description:
            if not opening.HasField("table"):
                return outline(self._data, name, policy, self._name, full_names)
            info = describe_table(
                self._data, Supplier(self._name, name), policy, opening.table, self._secret(name)
            )
            return pb.ShareResponse.Description(source=self._name, table=table_info_to(info))

        description = await offload(described)
        self._audit.record(asked, "described")
        outbox.post(pb.ShareResponse(description=description))

    def _secret(self, data_set: str) -> bytes:
        return version_key(self._channels.tls, self._data.path, data_set)

    def _note_rules(self) -> None:
        """A source with the rule `approved` tells `csacodes approve` of its pooling rules."""
        if self._data.path and self._data.policy.approves:
            try:
                ApprovalFolder(self._data.path).note_rules(self._data.policy.rules)
            except OSError as error:
                log.warning(
                    "cannot write to .approvals (%s); give `csacodes approve` this source's "
                    "--allow-operations",
                    error.strerror,
                )

    async def _share(
        self,
        opening: pb.ShareRequest.Open,
        policy: Policy,
        requests: _Requests,
        outbox: _Outbox,
        asked: Request,
    ) -> None:
        work = await offload(lambda: work_from(opening.work)) if opening.HasField("work") else None
        rows = None
        if opening.HasField("row_work"):
            own, secret = Supplier(self._name, opening.data_set), self._secret(opening.data_set)
            row_work = await offload(lambda: row_work_from(opening.row_work))
            rows = RowRequest(self._data, own, policy, row_work, asked)
            opened = await offload(functools.partial(rows.open, secret, self._memory.capacity))
        else:
            opened = await self._load(opening, work, policy, requests)
        opened.policy = policy
        if work:
            await offload(lambda: self._work(opened, work, asked))
        await self._describe(opened, outbox)
        request = await anext(requests, None)
        if request is None:
            return
        if request.HasField("store"):
            await self._store(request.store, opened, outbox, asked)
            return
        if not request.HasField("assign"):
            raise InvalidInput("after the description comes `assign` or `store`")
        sharing = await self._assign(request.assign, opened, asked, rows)
        if request.assign.wants_version:
            key = self._secret(opened.data_set)
            shaping = [opening, *request.assign.reorders]
            version = await offload(lambda: version_of(opened.operand, shaping, key))
            outbox.post(pb.ShareResponse(version=version))
        try:
            await self._push_rounds(sharing, requests, outbox)
        finally:
            self._bytes["upload"] += sharing.totals.bytes
        totals = pb.ShareResponse.Totals(
            symbols=sharing.totals.symbols, sent_bytes=sharing.totals.bytes
        )
        outbox.post(pb.ShareResponse(totals=totals))

    def _work(self, opened: OpenInput, work: Work, asked: Request) -> None:
        prepare(opened, work, self._memory.capacity)
        own, shape = Supplier(self._name, opened.data_set), opened.operand.array.shape
        asked.work = describe_work(work, opened.labels)
        pools = opened.policy.check_work(own, work, shape, opened.labels)
        opened.pools, opened.work = tuple(pools), next(iter(pools.values()), ALONE)
        opened.rows = shape[0] if pools else 0
        perform(opened, work, self._memory.capacity)

    async def _load(
        self, opening: pb.ShareRequest.Open, work: Work | None, policy: Policy, requests: _Requests
    ) -> OpenInput:
        scaling, label = scaling_from(opening), "the input"
        if work or opening.one_item:
            scaling = dataclasses.replace(scaling, axis=None)
        if not opening.HasField("array"):
            name, full_names = opening.data_set, opening.full_names
            opened = await offload(lambda: self._data.open(name, scaling, policy, full_names, work))
            if opening.one_item:
                whole, opened.one_item = opened.operand, True
                opened.operand = Operand(whole.array[None], whole.profile)
            return opened
        array = await receive_array(opening.array, requests, self._max_input, self._memory.capacity)
        scaling = scaling.for_input(array.shape, {}, label)
        if not opening.HasField("intent"):
            scaling = scaling.as_first_release(array.dtype)
        profile = await offload(lambda: measure(array, scaling, label), array.size)
        return OpenInput(Operand(array, profile))

    async def _describe(self, opened: OpenInput, outbox: _Outbox) -> None:
        shape, profile = opened.operand.array.shape, opened.operand.profile
        header = array_header(profile.exponents) if profile.exponents.ndim else None
        labels = await offload(
            lambda: labels_to(opened.labels, with_names=True),
            100 * sum(shape[axis] for axis in opened.labels),
        )
        description = pb.ShareResponse.Description(
            shape=messages.shape_to(shape),
            profile=messages.profile_to(profile),
            exponents=header,
            revision=SOURCE_REVISION,
            labels=labels,
            warnings=opened.warnings,
            fixed_by_owner=bool(opened.data_set) and opened.policy.in_force,
            accepted_workers=opened.policy.workers,
            source=self._name,
            needs_origins=bool(opened.policy.rules),
            work=opened.work,
            rows=opened.rows,
            work_error=opened.work_error,
            tells_version=bool(opened.data_set),
            memory_bytes=min(self._memory.capacity, 1 << 63),
        )
        outbox.post(pb.ShareResponse(description=description))
        if header:
            for chunk in array_chunks(profile.exponents, header):
                await outbox.send(pb.ShareResponse(chunk=chunk))

    async def _store(
        self, step: pb.ShareRequest.Store, opened: OpenInput, outbox: _Outbox, asked: Request
    ) -> None:
        manifest, roster = messages.manifest_from(step.deposit), messages.members_from(step.roster)
        asked.operation, asked.secure = f"store as {manifest.name}", manifest.secure
        asked.workers = [member.id for member in roster]
        if manifest.owner != asked.client:
            raise PermissionDenied("the plan is another client's")
        if opened.work or opened.one_item:
            raise InvalidInput("a data set is stored as it is, with no `work` or `one_item`")
        manifest = opened.policy.restrict(manifest, roster)
        labels = opened.labels if opened.data_set else labels_from(step.labels, manifest.shape)
        opened.check_sound()
        self._audit.allow(asked)
        holders = await store(self._channels, manifest, roster, step.quorum, opened.operand, labels)
        log.info("stored %r on %d workers", manifest.name, len(holders))
        outbox.post(pb.ShareResponse(stored=pb.ShareResponse.Stored(holder_ids=holders)))

    async def _assign(
        self,
        step: pb.ShareRequest.Assign,
        opened: OpenInput,
        asked: Request,
        rows: RowRequest | None,
    ) -> Sharing:
        plan = messages.plan_from(step.plan)
        current_job.set(plan.job_id)
        asked.job, asked.workers = plan.job_id, [member.id for member in plan.roster]
        asked.operation, asked.operand = plan.layout.operation.signature, step.operand
        asked.secure, asked.private_result = plan.secure, plan.private_result
        if plan.client != asked.client:
            raise PermissionDenied("the plan is another client's")
        guarantees = Guarantees(private_result=plan.private_result)
        if step.HasField("asked"):
            guarantees = guarantees_from(step.asked)
        guarantees.check(plan)
        if step.reorders:
            await offload(lambda: reorder(opened, step.reorders, self._memory.capacity))
        origins = origins_of(step, opened, self._name, len(plan.layout.shapes))
        suppliers = [supplier_of(origin) for origin in origins]
        asked.suppliers = ["/".join(each) if each else "" for each in suppliers]
        # What another source has worked on is no longer the data set that a rule names.
        whole = [
            None if origin.work else each for origin, each in zip(origins, suppliers, strict=True)
        ]
        rule: Rule | None
        permit = None
        if rows and opened.policy.in_force:
            rule, permit = await offload(
                lambda: rows.check_plan(opened, plan, origins, step.operand)
            )
        elif opened.work:
            rule = opened.policy.check_worked_plan(plan, origins, step.operand, opened.pools)
        elif rule := opened.policy.check_plan(plan, whole, self._name):
            check_pairing(plan.layout, origins, step, strict=bool(rule.suppliers))
            if opened.one_item and not rule.on_shape(step.operand):
                raise PermissionDenied(
                    "the policy of this source takes a table as one item only if the rule gives "
                    f"its shape; its owner can add 'x{step.operand} shape 1,*,*' to {rule.text!r}"
                )
        if isinstance(opened.operand, ExactOperand) and plan.lanes[0].field.polynomial:
            raise InvalidInput("a source computes with numbers, and not in an extension field")
        tags = origin_tags(origins, step, rule, plan)
        admission = Admission(self._channels, plan, guarantees, needs_origins=bool(tags.expected))
        sharing = Sharing(self._channels, plan, step.operand, opened.operand, admission, tags)
        opened.check_sound()
        if rows and permit:
            await offload(lambda: rows.spend(permit))
        self._audit.allow(asked)
        return sharing

    async def _push_rounds(self, sharing: Sharing, requests: _Requests, outbox: _Outbox) -> None:
        size = footprint(sharing.plan).source
        if size > self._memory.capacity:
            raise LimitExceeded(
                f"a round needs {size} bytes and the source is limited to {self._memory.capacity}; "
                "raise its --memory, or lower that of the user service, which sizes the rounds"
            )
        pushes: dict[int, asyncio.Task[None]] = {}
        last = -1

        async def push(round: int) -> None:
            def failed(worker: int, error: Error) -> None:
                outbox.post(
                    pb.ShareResponse(upload_failed=messages.failure_to(round, worker, error))
                )

            start = time.monotonic()
            try:
                async with self._memory.hold(size, sharing.plan.client or sharing.plan.job_id):
                    await sharing.push(round, failed)
            finally:
                self._seconds["upload"] += time.monotonic() - start
                pushes.pop(round, None)
            outbox.post(pb.ShareResponse(uploads_ended_round=round))

        async with task_group() as group:
            async for request in requests:
                if request.HasField("stop_round"):
                    if stopped := pushes.pop(request.stop_round, None):
                        stopped.cancel()
                elif request.HasField("push_round") and request.push_round > last:
                    if len(pushes) >= _MAX_OPEN_ROUNDS:
                        raise LimitExceeded(
                            f"at most {_MAX_OPEN_ROUNDS} rounds may be open at once"
                        )
                    last = request.push_round
                    pushes[last] = group.create_task(push(last))
                else:
                    raise InvalidInput("after `assign`, rounds are pushed once each and in order")
            for leftover in pushes.values():
                leftover.cancel()
