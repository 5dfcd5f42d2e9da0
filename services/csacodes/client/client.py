"""The client."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from typing import Any, Unpack

from google.protobuf.message import Message

from csacodes.arrays.array import Array, Runner, runner_of, term_of
from csacodes.arrays.leaves import Held
from csacodes.arrays.terms import Term, input_term
from csacodes.client.inputs.base import Input
from csacodes.client.inputs.given import Remote
from csacodes.client.inputs.kinds import as_input
from csacodes.client.inputs.remote import outline_of
from csacodes.client.inputs.tables import owners_of
from csacodes.client.job import Job, wait_or_cancel, warn
from csacodes.client.options import Options
from csacodes.client.run.computing import Computation
from csacodes.client.run.execution import Execution
from csacodes.client.stored_methods import StoredMethods
from csacodes.errors import InvalidInput
from csacodes.floatmode import standard_mode
from csacodes.jobs.keywords import Keywords, lists_options
from csacodes.ops import Det, Einsum, Matmul, Operation, parse, variables
from csacodes.reporting.report import Report
from csacodes.studies.proposing import propose
from csacodes.tables.pool import Pool
from csacodes.tables.result import LazyResult, is_computed_by
from csacodes.tables.selection import Selection
from csacodes.tables.table import Table
from csacodes.transport.status import printable
from csacodes.v1 import source_pb2


def operation_of(name: str, arguments: Sequence[Any]) -> tuple[Operation, list[Input]]:
    """The operation that the method `name` runs on these arguments, and its inputs."""
    match name, arguments:
        case "matmul", (a, b):
            return Matmul(), [as_input("a", a), as_input("b", b)]
        case "det", (a,):
            return Det(), [as_input("a", a)]
        case "einsum", (str() as subscripts, *operands):
            return Einsum(subscripts), [as_input(f"operand {i}", x) for i, x in enumerate(operands)]
        case "evaluate", (str() as expression, Mapping() as values):
            used = variables(expression)
            parse(expression, [key for key in values if isinstance(key, str)])  # Names the unknown.
            names = [key for key in values if key in used]
            return parse(expression, names), [as_input(key, values[key]) for key in names]
    raise InvalidInput(
        "the operations are matmul(a, b), einsum(subscripts, *operands), det(a) and "
        f"evaluate(expression, mapping); got {name!r:.40} with {len(arguments)} arguments"
    )


def _as_dict(message: Message) -> dict[str, Any]:
    """The fields of a flat message, with its text made safe to print."""
    values = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        values[field.name] = printable(value) if isinstance(value, str) else value
    return values


class Client(StoredMethods):
    """A connection to a cluster, through which jobs are run and data is stored.

    An input of a job is one of these:

    - An array, or anything like one: a list, a data frame, a tensor, a sparse matrix or a `galois`
      array. It is encoded in this process, and only its shares leave it. It is taken exactly or
      refused, and must not change while its job runs.
    - A `Remote`, which its source service encodes. The client never sees it.
    - A `Handle`, whose shares the workers have already.

    One client may serve many threads, works inside a running event loop, and reconnects by itself.
    It can be pickled for processes that are spawned, but does not survive a fork. Making one
    contacts no service, so a wrong address shows at the first call.

    Args:
        address: That of the user service, as `host:port`. With `tls`, `name@host:port` insists on
            the certificate of that name.
        source: The address of a source service that encodes this client's arrays for it, and so
            sees them. It is for hosts that cannot reach the workers.
        tls: A client's folder from `csacodes certs`. Without it, nothing is encrypted.

    Raises:
        InvalidInput: An address is malformed, or `tls` is not a client's folder.

    Examples:
        >>> with csacodes.Client(cluster.address) as mine:
        ...     mine.matmul([[1, 2], [3, 4]], [5, 6], secure=1)
        array([17, 39])
    """

    def _start_job(
        self, job: Execution | Computation, options: Options
    ) -> Future[tuple[Any, Report]]:
        return self._start(job.run, options.timeout, job.report_so_far)

    @standard_mode
    def _execution(self, name: str, arguments: Sequence[Any], options: Options) -> Execution:
        return Execution(self._session, *operation_of(name, arguments), options)

    def _run(self, name: str, arguments: Sequence[Any], keywords: Keywords) -> Any:
        options = Options.of(keywords)
        execution = self._execution(name, arguments, options)
        result, report = wait_or_cancel(self._start_job(execution, options))
        warn(report.warnings, depth=2)
        return result

    @lists_options
    def submit(self, operation: str, *arguments: Any, **options: Unpack[Keywords]) -> Job:
        """Start a job, and return without waiting for it.

        The job is checked as that of the method of the same name is, and `Report.checked` says how.

        Args:
            operation: The name of a method: "matmul", "einsum", "det", "evaluate" or "compute".
            *arguments: That method's arguments, by position.
            **options: The options of a job, such as `secure`, `byzantine` and `stragglers`.

        Returns:
            The job, which gives its result, its report or its error.

        Raises:
            InvalidInput: The operation, an option or the type of an argument is wrong. Whatever is
                found later is raised by `Job.result`.

        Examples:
            >>> job = client.submit("matmul", [[1, 2]], [3, 4], secure=1)
            >>> job.result()
            array([11])
            >>> job.report.checked
            'inputs'
        """
        checked = Options.of(options)
        if operation == "compute":
            return Job(self._start_job(self._computation(arguments, checked), checked))
        return Job(self._start_job(self._execution(operation, arguments, checked), checked))

    @standard_mode
    def array(self, data: Any, *, align: bool = True) -> Array:
        """Make a lazy array, on which NumPy's functions work and move no data until it is computed.

        Args:
            data: An array of this process, a `Remote` or a `Handle`. For the last two, the shape,
                the dtype and the labels are fetched now, and no entry is.
            align: False drops the labels, so that its axes are paired by position.

        Returns:
            The lazy array. An array of this process is not copied, and must not change until the
            results that depend on it are computed.

        Raises:
            InvalidInput: `data` holds no numbers, or is a lazy array of another client.
            NotFound: There is no such data set or stored data.
            PermissionDenied: The owner does not let this client use it.
            Unavailable: The service that has it cannot be reached.

        Examples:
            >>> x = client.array([[1.0, 2.0], [3.0, 4.0]])
            >>> (x.T @ x).mean().compute(secure=1)
            np.float64(14.5)
        """
        runner = Runner(self.array, self._compute)
        if not isinstance(data, Array):
            input = as_input("the array", data, lenient=True)
            described, key = input.describe(self._session, self._wait)
            leaf = self._leaves.setdefault(key, Held(described))
            return Array(runner, input_term(leaf, align))
        if runner_of(data) != runner:
            raise InvalidInput("the arrays of one expression must come from one client")
        if align:
            return data
        return Array(runner, term_of(data).without_labels())

    @standard_mode
    def table(self, data: Any, *, on: str | None = None) -> Table:
        """Make a lazy table, for a study of tables that their owners may not show.

        It needs the extra `tables`. Each source tells now the names and kinds of its columns, and
        the levels of its categories. No row moves, then or later.

        Args:
            data: A `Remote`, the path of a text, Parquet or workbook file, or a data frame; or a
                list of those, whose rows are pooled.
            on: The name of a key that all the tables have. They are then put side by side.

        Returns:
            The lazy table. Files and frames of this process are read now.

        Raises:
            InvalidInput: A file cannot be read or breaks its schema, or the keys differ. A column
                with a stray word raises only when it is used.
            NotFound: There is no such file or data set.
            PermissionDenied: The owner does not let this client use it.
            Unavailable: A source cannot be reached.

        Examples:
            >>> t = client.table([{"age": [30, 40]}, {"age": [50], "ward": ["A"]}])
            >>> t["age"].mean().compute(secure=1)
            np.float64(40.0)
        """
        pool = Pool(owners_of(self._session, self._wait, data, on), on or "", self._compute)
        warn(pool.warnings, depth=2)
        return Table(Selection(pool, {name: name for name in pool.names}))

    @lists_options
    def propose(
        self, path: str | os.PathLike[str], *results: LazyResult, **options: Unpack[Keywords]
    ) -> str:
        """Write a study, for the owners of its tables to read with `csacodes approve`.

        It asks no service. Once every owner has approved the file, each of the results can be
        computed, also by another process that writes the same expression.

        Args:
            path: The file to write.
            *results: Summaries and models of tables with one pool of owners.
            **options: The options of a job. The study records its guarantees, and its owners
                enforce `secure`, which is 1 unless it is given.

        Returns:
            The study's id, by which `approve` and the audit log name it.

        Raises:
            InvalidInput: `secure` is 0, the tables lie side by side or are not at sources, the
                results have different pools, or the file cannot be written.
            LimitExceeded: The study has more than 10,000 sums.

        Examples:
            >>> np.savetxt("patients.csv", [30, 50], header="age", comments="")
            >>> with csacodes.LocalCluster(1, sources=["."]) as owned:
            ...     t = client.table(csacodes.Remote(owned.sources[0].address, "patients"))
            ...     len(client.propose("study.json", t["age"].mean()))
            32
        """
        checked = Options.of({"secure": 1, **options})
        wanted = [self._wanted(each) for each in results if isinstance(each, LazyResult)]
        if len(wanted) < len(results) or not isinstance(path, str | os.PathLike):
            raise InvalidInput(
                "propose takes a file's name, and then summaries and models of tables"
            )
        guarantees = checked.secure, checked.byzantine, checked.stragglers
        return standard_mode(propose)(path, results, *guarantees)

    def _wanted(self, lazy: Any) -> Term | LazyResult:
        if isinstance(lazy, Array):
            return term_of(self.array(lazy))
        if not isinstance(lazy, LazyResult):
            raise InvalidInput(
                "compute takes lazy arrays, or summaries and models of lazy tables, each as an "
                f"argument, not a {type(lazy).__name__}; see client.array and client.table"
            )
        if not is_computed_by(lazy, self._compute):
            raise InvalidInput("a table's results are computed by the client that made the table")
        return lazy

    @standard_mode
    def _computation(self, arrays: Sequence[Any], options: Options) -> Computation:
        return Computation(self._session, list(map(self._wanted, arrays)), options)

    def _compute(self, arrays: Sequence[Any], keywords: Keywords) -> tuple[Any, ...]:
        options = Options.of(keywords)
        computation = self._computation(arrays, options)
        results, report = wait_or_cancel(self._start_job(computation, options))
        warn(report.warnings, depth=2)
        return tuple(results)

    @lists_options
    def compute(self, *arrays: Array | LazyResult, **options: Unpack[Keywords]) -> tuple[Any, ...]:
        """Compute lazy arrays, or results of lazy tables, together.

        Each entry is exact, and rounded once. Work and shares that they have in common are made
        once. Each job is checked as that of `einsum` is, or of `matmul` if it is a lone product.
        What a source works out on its own data alone is not checked. For the report, which says
        what the client learned on the way, use `submit("compute", *arrays)`.

        Args:
            *arrays: From `array`, and NumPy's functions of those; or summaries and models of a
                `table`.
            **options: The options of a job, such as `secure`, `byzantine` and `stragglers`.
                They hold for every job of the computation, and `timeout` for all together. `bound`
                is one for all inputs, `out` needs a single result, and `align` goes to `array`.

        Returns:
            A tuple with the value of each, as a NumPy array or number, a pandas object or a fit.

        Raises:
            InvalidInput: An argument is no lazy array of this client, an option is wrong, or an
                input's shape, dtype or labels have changed.
            NotEnoughWorkers: The guarantees need more workers, or too many were lost.
            DecodingFailed: More answers were wrong than could be corrected.
            Error: Another of its subclasses, such as `Unavailable`, `PermissionDenied` or
                `Timeout`.

        Examples:
            >>> x = client.array([[1, 2], [3, 4]])
            >>> client.compute(x.sum(), x.mean(0), secure=1)
            (np.int64(10), array([2., 3.]))
        """
        return self._compute(arrays, options)

    @lists_options
    def matmul(self, a: Any, b: Any, **options: Unpack[Keywords]) -> Any:
        """Multiply matrices, or batches of them, as `numpy.matmul` does but exactly.

        If the client holds both factors, it checks the result against them, so it is right even if
        all workers and the user service lie. Otherwise spare workers check it: it is right if the
        user service is honest and at most one worker lies, or at most `byzantine`. With no worker
        to spare it is not checked, and there is a warning. Nothing checks that a source's data is
        what it claims.

        Args:
            a: The left factor: an array, a `Remote` or a `Handle`. As in NumPy, it may be a vector,
                and axes before the last two are broadcast.
            b: The right factor, likewise.
            **options: The options of a job, such as `secure`, `byzantine` and `stragglers`.

        Returns:
            The product, as a NumPy array or number, or of the inputs' `galois` class. Integers
            never wrap: they are int64, or else Python integers. Each float is the exact value,
            rounded once.

        Raises:
            InvalidInput: The shapes or labels do not fit, an entry is not finite, or an option is
                wrong.
            NotEnoughWorkers: The guarantees need more workers, or too many were lost.
            DecodingFailed: More answers were wrong than could be corrected.
            Error: Another of its subclasses, such as `Unavailable`, `PermissionDenied` or
                `Timeout`.

        Examples:
            >>> client.matmul([[1, 2], [3, 4]], [[5, 6], [7, 8]], secure=1, byzantine=1)
            array([[19, 22],
                   [43, 50]])
            >>> client.matmul([1e20, 1.0, -1e20], [1.0, 1.0, 1.0])  # NumPy gives 0.
            np.float64(1.0)
        """
        return self._run("matmul", (a, b), options)

    @lists_options
    def einsum(self, subscripts: str, *operands: Any, **options: Unpack[Keywords]) -> Any:
        """Apply `numpy.einsum` to each item of a batch, exactly.

        Spare workers check the result: it is right if the user service is honest and at most one
        worker lies, or at most `byzantine`. With no worker to spare it is not checked, and there is
        a warning. Nothing checks that a source's data is what it claims.

        Args:
            subscripts: Those for one item, such as "ij,jk->ik", with no "...". Axis 0 of each input
                is the batch, and has no subscript.
            *operands: Up to 32 arrays, `Remote` data sets or handles. Their number is the job's
                degree. A batch of one item is broadcast.
            **options: The options of a job, such as `secure`, `byzantine` and `stragglers`.

        Returns:
            The results, with the batch on axis 0. Their numbers are as those of `matmul`.

        Raises:
            InvalidInput: The subscripts, shapes or labels do not fit, an entry is not finite, or an
                option is wrong.
            NotEnoughWorkers: The guarantees need more workers, or too many were lost.
            DecodingFailed: More answers were wrong than could be corrected.
            Error: Another of its subclasses, such as `Unavailable`, `PermissionDenied` or
                `Timeout`.

        Examples:
            >>> x = np.array([[1, 2], [3, 4], [5, 6]])  # Three items, each a vector.
            >>> client.einsum("i,i->", x, x, secure=1)
            array([ 5, 25, 61])
        """
        return self._run("einsum", (subscripts, *operands), options)

    @lists_options
    def det(self, a: Any, **options: Unpack[Keywords]) -> Any:
        """Compute determinants, as `numpy.linalg.det` does but exactly.

        Spare workers check the result: it is right if the user service is honest and at most one
        worker lies, or at most `byzantine`. With no worker to spare it is not checked, and there is
        a warning. Nothing checks that a source's data is what it claims.

        Args:
            a: An array, a `Remote` or a `Handle`, with square matrices in its last two axes. Their
                order is the job's degree, so with `secure` large ones need many workers.
            **options: The options of a job, such as `secure`, `byzantine` and `stragglers`.

        Returns:
            The determinant of each matrix. Unlike NumPy's, those of integers are integers. The
            numbers are as those of `matmul`.

        Raises:
            InvalidInput: The matrices are not square, an entry is not finite, or an option is
                wrong.
            NotEnoughWorkers: The guarantees need more workers, or too many were lost.
            DecodingFailed: More answers were wrong than could be corrected.
            Error: Another of its subclasses, such as `Unavailable`, `PermissionDenied` or
                `Timeout`.

        Examples:
            >>> client.det([[10**30, 1], [1, 10**30]], secure=1) == 10**60 - 1
            True
        """
        return self._run("det", (a,), options)

    @lists_options
    def evaluate(
        self, expression: str, values: Mapping[str, Any], **options: Unpack[Keywords]
    ) -> Any:
        """Evaluate a polynomial on each item of a batch, exactly.

        Spare workers check the result: it is right if the user service is honest and at most one
        worker lies, or at most `byzantine`. With no worker to spare it is not checked, and there is
        a warning. Nothing checks that a source's data is what it claims.

        Args:
            expression: The polynomial for one item, such as "x.T @ (x @ w - y)". It has `+ - * @
                **`, `.T`, `sum(x)`, `sum(x, axis)`, `trace(x)`, numbers and names, which mean what
                they do in NumPy. It is parsed and never run. Workers see it.
            values: For each name, an array, a `Remote` or a `Handle`. Axis 0 of each is the batch,
                and a batch of one item is broadcast. Those that the expression does not use are
                ignored.
            **options: The options of a job, such as `secure`, `byzantine` and `stragglers`.

        Returns:
            The results, with the batch on axis 0. Their numbers are as those of `matmul`.

        Raises:
            InvalidInput: The expression is no such polynomial, the shapes or labels do not fit, an
                entry is not finite, or an option is wrong.
            NotEnoughWorkers: The guarantees need more workers, or too many were lost.
            DecodingFailed: More answers were wrong than could be corrected.
            Error: Another of its subclasses, such as `Unavailable`, `PermissionDenied` or
                `Timeout`.

        Examples:
            >>> client.evaluate("x**2 + 3 * y", {"x": [1, 2, 3], "y": [10]}, secure=1)
            array([31, 34, 39])
        """
        return self._run("evaluate", (expression, values), options)

    def status(self) -> list[dict[str, Any]]:
        """Ask the user service to look at its workers now.

        Returns:
            A dictionary for each worker. It has `id`, `address`, failure `domain` and `kernel`; the
            `state`, which is "up", "down" or "quarantined"; the `pace`, which is "ok" or "slow";
            the counts of jobs in which it was `used`, was `late` and told `lies`; `late` by cause,
            as `unneeded`, `slow` and `missing`; and `held_bytes` and `memory_limit_bytes`. A worker
            states its own domain, kernel and memory, and nothing checks those.

        Raises:
            Unavailable: The user service cannot be reached.

        Examples:
            >>> sorted(worker["id"] for worker in client.status())[:2]
            ['worker-0', 'worker-1']
        """
        workers = self._wait(lambda: self._session.workers(refresh=True))
        return [_as_dict(worker) for worker in workers]


def outline_at(
    client: Client, remote: Remote, timeout: float | None
) -> source_pb2.ShareResponse.Description:
    """Ask a source for the outline of a data set, and wait for it."""
    return client._wait(lambda: outline_of(client._session, remote), timeout)
