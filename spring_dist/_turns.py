"""Jobs that run one at a time, so that what several of them ask for can be served at once."""

import contextvars
import threading
from collections.abc import Callable, Sequence
from typing import Any

Ask = Callable[[Any], Any]


class _Cancelled(BaseException):
    pass


class _Job:
    """A coroutine. It has a thread, so that the code in it need not know that it is one."""

    def __init__(self, function: Callable[[Ask], Any]) -> None:
        self.request: Any = None
        self.result: Any = None
        self._answer: Any = None
        self.error: BaseException | None = None
        self.is_done = self.is_cancelled = False
        self._its_turn, self._our_turn = threading.Semaphore(0), threading.Semaphore(0)
        arguments = self._run, function
        self.thread = threading.Thread(
            target=contextvars.copy_context().run, args=arguments, name="spring_dist", daemon=True
        )
        self.thread.start()

    def _run(self, function: Callable[[Ask], Any]) -> None:
        try:
            self._wait()
            self.result = function(self._ask)
        except BaseException as error:
            self.error = error
        self.is_done = True
        self._our_turn.release()

    def _ask(self, request: Any) -> Any:
        self.request = request
        self._our_turn.release()
        self._wait()
        answer, self._answer = self._answer, None
        return answer

    def _wait(self) -> None:
        if not self.is_cancelled:
            self._its_turn.acquire()
        if self.is_cancelled:
            raise _Cancelled

    def resume(self, answer: Any) -> None:
        self._answer = answer
        self._its_turn.release()
        self._our_turn.acquire()

    def cancel(self) -> None:
        self.is_cancelled = True
        self._its_turn.release()
        self.thread.join()


def in_turns(
    functions: Sequence[Callable[[Ask], Any]], serve: Callable[[dict[int, Any]], dict[int, Any]]
) -> list[Any]:
    """The functions' results. Whenever all wait in `ask`, `serve` answers some of them, by number.

    An error ends them all. An exit, as on a signal, first lets the others come to their own.
    """
    jobs: list[_Job] = []
    try:
        jobs.extend(map(_Job, functions))
        answers: dict[int, Any] = dict.fromkeys(range(len(jobs)))
        while answers:
            for number, answer in answers.items():
                jobs[number].resume(answer)
                if isinstance(error := jobs[number].error, Exception):
                    raise error
            waiting = {number: job.request for number, job in enumerate(jobs) if not job.is_done}
            answers = serve(waiting) if waiting else {}
    finally:
        for job in jobs:
            job.cancel()
    for job in jobs:
        if job.error is not None:
            raise job.error
    return [job.result for job in jobs]
