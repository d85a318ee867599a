"""Holds the spreader's records against the strings that its controllers sent.

A record belongs to the string that arrived last before it, so no check leans on the gateway's own
reading of a string to find out which one it was.
"""

import bisect
import math

AT_ONCE = 6.0  # seconds within which a poll must follow a doubt
SETTLED = 35.0  # seconds without a mishap, so that no %VH can be waiting for its answer (F.1.8)
LAST_BYTE = 0.0006  # a line may be read at its CR, this long before its LF
OF_A_STRING = ("event", "raw", "poll", "confirmation")


class Audit:
    def __init__(self, device, records):
        self._device, self._world, self._records = device, device.world, records
        arrivals = [(c.delivery.arrives, sent) for sent in device.sent for c in sent.copies]
        arrivals.sort(key=lambda arrival: arrival[0])
        self._arrivals = arrivals
        self._pairs = [
            (record, self._string_at(record.at))
            for record in records
            if record.type.removeprefix("clearroads.") in OF_A_STRING
        ]
        self._first = {id(sent): record for record, sent in reversed(self._pairs)}

    def findings(self):
        for check in (self._acknowledged, self._values, self._serials, self._polls, self._flow):
            yield from (self._device.finding(*each) for each in check())

    def _string_at(self, time):
        index = bisect.bisect_right(self._arrivals, time + LAST_BYTE, key=lambda each: each[0])
        return self._arrivals[index - 1][1]

    def _acknowledged(self):
        for sent in self._device.sent:
            record = self._first.get(id(sent))
            if sent.acknowledged is None or (record and record.stored_at <= sent.acknowledged):
                continue
            # An ACK has no number. One that left before any byte of this string had come was meant
            # for the string before, and the controller has misplaced it.
            left = sent.acknowledged - self._device.cable.latency
            if any(not c.vanished and c.delivery.arrives < left - 0.003 for c in sent.copies):
                detail = f"{sent.prefix} {sent.text}"
                yield 1, "acknowledged before it was stored", detail, sent.acknowledged

    def _values(self):
        for record, sent in self._pairs:
            data, kind = record.data, record.type.removeprefix("clearroads.")
            if "text" in data:
                if data["text"] != sent.text:
                    yield 2, "wrong text", f"{data['text']} for {sent.text}", record.at
                continue
            if kind == "event" and data["stored"] != (sent.prefix == "%EB"):
                yield 2, "stored and live confused", sent.text, record.at
            if sent.prefix == "%EB" and record.position:
                yield 4, "a stored string has a position", sent.text, record.at
            wrong = {
                name: value
                for name, value in _claims(record).items()
                if value != (sent.held or {}).get(name)
            }
            if wrong and not self._lost_without_trace(record.at):
                detail = f"{wrong} from {sent.prefix} {sent.text}, made of {sent.held}"
                yield 2, _fault(record, sent, wrong), detail, record.at

    def _lost_without_trace(self, time):
        """Whether, of late, the controller gave up on a string and noise hid that it had.

        That is so if no byte of a data string came, or one try at a layout's line went uncounted.
        The excuse lasts until the gateway next polls, or for a layout, next has one sent.
        """
        for sent in reversed(self._device.sent):
            if sent.given_up and sent.given_up < time:
                hidden = [copy.vanished for copy in sent.copies]
                if hidden and (all(hidden) if sent.held else any(hidden)):
                    return not self._made_good(sent, time)
        return False

    def _made_good(self, lost, time):
        for record, sent in self._pairs:
            if lost.given_up < record.at < time:
                whole = sent.prefix == "%ST" and "" not in sent.text.split("|") and not sent.custom
                if whole if lost.held else sent.prefix == "%EH":
                    return True
        return False

    def _serials(self):
        """Whoever counts salt must be able to tell whose total a value is."""
        serial, strings = None, {record.seq: sent for record, sent in self._pairs}
        for record in self._records:
            if record.type == "clearroads.layout":
                serial = record.data["serial"]
            elif record.type == "clearroads.event" and _claims(record):
                true = strings[record.seq].serial
                if serial != true and not self._lost_without_trace(record.at):
                    yield 2, "values under another's serial", f"{serial} for {true}", record.at

    def _polls(self):
        live = [
            (r, s) for r, s in self._pairs if r.type == "clearroads.event" and s.prefix == "%ST"
        ]
        doubts = [record.at for record, sent in live if not _is_full(record, sent)]
        doubts += [
            sent.given_up
            for sent in self._device.sent
            if sent.prefix == "%ST" and sent.given_up and id(sent) not in self._first
            if not (sent.custom or all(copy.vanished for copy in sent.copies))
        ]
        remedies = sorted([*self._device.polled, *(r.at for r, s in live if _is_full(r, s))])
        for time in filter(self._undisturbed, doubts):
            # A poll from just before may still be waiting for its answer.
            next_one = bisect.bisect_left(remedies, time - 3)
            if next_one == len(remedies) or remedies[next_one] > time + AT_ONCE:
                yield 2, "not polled at once", f"no %P within {AT_ONCE:.0f} s of a doubt", time

    def _undisturbed(self, time):
        """Whether a poll could help: no mishap, layout or answer to %PH was in its way."""
        device, computer, span = (
            self._device,
            self._world.computer,
            (time - SETTLED, time + AT_ONCE),
        )
        if any(span[0] < each < span[1] for each in device.configured):
            return False
        switches = device.power, device.hearing, device.cable.open, device.cable.clean
        return all(each.was_on(*span) for each in (*switches, computer.disk_answers)) and not any(
            span[0] < arrives < span[1] and (sent.custom or sent.prefix not in ("%ST", "%EB"))
            for arrives, sent in self._arrivals
        )

    def _flow(self):
        for shift in self._world.shifts:
            start = shift.calm + 60
            live = [
                (r, s) for r, s in self._pairs if start < r.at < shift.end and s.prefix == "%ST"
            ]
            if not live and not self._came_back_without_trace(start):
                yield 6, "no data", "no live string after the last mishap", start
            unread = [record for record, sent in live if not _is_full(record, sent)]
            # Only %VH or a power-up draws a layout from some controllers. With no parameters there
            # is no %VH, and such strings stay raw or marked.
            if unread and self._device.has_roles:
                yield 6, "values still in doubt", f"{unread[0].data}", unread[0].at

    def _came_back_without_trace(self, time):
        """After %PD_SPDR the gateway must keep quiet (L.3), and noise swallowed the only call."""
        calls = [call for call in self._device.calls if call.delivery.arrives < time]
        downs = [r.at for r in self._records if r.type == "clearroads.power_down" and r.at < time]
        heard = max((record.at for record, _ in self._pairs if record.at < time), default=-math.inf)
        return bool(calls and downs) and calls[-1].vanished and downs[-1] > heard - 1


def _claims(record):
    """The controller's values for which a record vouches."""
    unclaimed = {*record.data.get("stale", ()), *record.data.get("supplied", ())}
    values = record.data.get("values", {})
    return {name: v for name, v in values.items() if v is not None and name not in unclaimed}


def _is_full(record, sent):
    return _claims(record).keys() >= sent.held.keys()


def _fault(record, sent, wrong):
    if sent.custom != (record.type == "clearroads.poll"):
        return "%PH confused with the running values"
    given = sent.text.split("|")
    if any(str(value).removesuffix(".0") in given for value in wrong.values()):
        return "read by the wrong layout"
    return f"wrong value carried into {sent.prefix}"
