"""The summary of a monitor: what is decided, what may stop, and the guarantee that holds."""

import numpy as np

from cbmframe.arrays import Ints
from cbmframe.means.policy import DECISIONS, UNDECIDED
from cbmframe.means.sequential.design import StudyDesign
from cbmframe.means.sequential.study import RunningStudy
from cbmframe.monitoring.look import Look
from cbmframe.report import numbers
from cbmframe.report.comparison_summary import (
    LEADING_ROWS,
    LONGEST_TABLE,
    comparison_table,
    decision_counts,
    group_order,
    level_cells,
    rows_dropped,
    rule_name,
)
from cbmframe.report.findings import verdict_sentence
from cbmframe.report.guarantee import promise, shown_notes
from cbmframe.report.render.content import SummaryTable
from cbmframe.report.summary import Summary
from cbmframe.tables.labels import label_text


def summarise(look: Look, detail: bool) -> Summary:
    name = "ANOVA" if look.is_anova else "directional test"
    title, study = f"Sequential constrained Bayesian {name}: {look.formula}", look.study
    if study is None:
        verdict = (
            f"Verdict: undecided. Continue: the first look must wait for {look.intake.awaited}."
        )
        return Summary(
            title, (_intake(look),), (), verdict, (), tuple(map(look.layout.worded, look.notes))
        )
    rows = _shown_rows(look)
    tables = [_comparisons(look, study, rows)]
    if len(rows) < look.layout.size:
        tables.insert(0, decision_counts(look.decision))
    return Summary(
        title,
        tuple(_facts(look, study)),
        tuple(tables),
        _verdict(look, study.design),
        (_next_step(look, study), *promise(look, look.guarantee, look.notes, detail)),
        shown_notes(look.layout, look.notes, detail),
    )


def _intake(look: Look) -> str:
    text = numbers.counted(look.n_obs, "observation")
    if look.study is not None and look.study.design.paired:
        text += f" in {numbers.counted(look.n_obs // 2, 'pair')}"
    return f"{text} so far; {rows_dropped(look.n_dropped)}"


def _facts(look: Look, study: RunningStudy) -> list[str]:
    design, group = study.design, look.layout.group
    rule = rule_name(design.policy)
    facts = [_intake(look), _timing(look, design)]
    facts.append(f"{study.multipliers.kind.capitalize()} multipliers; {design.basis}; {rule}")
    if group is not None:
        facts.append(group_order(group))
    if design.hypotheses.first_null != 0 or group is None:
        facts.append(f"Tested against {numbers.number(design.hypotheses.first_null, 8)}")
    return facts


def _timing(look: Look, design: StudyDesign) -> str:
    group, stride, max_n = look.layout.group, design.timing.stride, look.intake.max_n
    unit = "pair" if design.paired else "observation"
    each = "" if group is None or design.paired else " in each group"
    every = (unit if stride == 1 else numbers.counted(stride, unit)) + each
    if group is not None and (design.block > 1).any():
        blocks = zip(design.block, map(label_text, group.labels), strict=True)
        *most, last = (f"{size:,} of {label}" for size, label in blocks)
        every = f"{', '.join(most)} and {last}"
    return f"A look after every {every}, " + (f"up to {max_n:,}" if max_n else "with no limit")


def _shown_rows(look: Look) -> Ints:
    if look.layout.size <= LONGEST_TABLE:
        return np.arange(look.layout.size)
    # Every decision has a level just inside its limit, so claims lead, the quickest first.
    rank = np.array([0, 1, 0, 2])[look.decision]
    used = np.where(look.decision == UNDECIDED, 0, look.latest.n_used)
    return np.lexsort((look.decisions.leading(look.decisions.levels), used, rank))[:LEADING_ROWS]


def _comparisons(look: Look, study: RunningStudy, rows: Ints) -> SummaryTable:
    latest, made = look.latest, look.decisions
    words = (*DECISIONS, numbers.MISSING)
    columns = {
        "n used": list(map(numbers.count, latest.n_used[rows])),
        "Estimate": numbers.column(latest.estimate[rows], latest.se[rows]),
        "t": list(map(numbers.fixed, latest.statistic[rows])),
        "Decision": [words[each] for each in made.decision[rows]],
        "Leans": [words[each] for each in made.leaning[rows]],
        "Level": level_cells(look.decisions, study.design.policy, rows),
        "Next": ["stop" if stopped else "continue" for stopped in look.stopped[rows]],
    }
    if (made.decision[rows] != UNDECIDED).all():
        del columns["Leans"]
    return comparison_table(look.layout, rows, columns, f"The leading {len(rows)}")


def _verdict(look: Look, design: StudyDesign) -> str:
    sentence = verdict_sentence(look)
    if look.done:
        return f"Verdict: {sentence}"
    return f"{'Provisional verdict' if design.together else 'Verdict so far'}: {sentence}"


def _next_step(look: Look, study: RunningStudy) -> str:
    size, open_rows = look.layout.size, int((look.decision == UNDECIDED).sum())
    which = "" if size == 1 else f" for {numbers.counted(open_rows, 'comparison')}"
    if look.done and not open_rows:
        return "Stop: the study is decided."
    if look.done:
        cause = (
            "no test is possible"
            if study.failed.sum() == open_rows
            else "max_n came before a decision"
        )
        return f"Stop: {cause}{which}. Undecided does not mean equal."
    if study.design.together:
        return "Continue: decisions may change until one look decides every comparison."
    going = int((~look.stopped).sum())
    if not going:
        return "Continue: some of the labels that streams= allows for have not come yet."
    if going == size:
        return "Continue: nothing is decided yet."
    return f"Continue with {going:,} of the {size:,} comparisons. The others have stopped for good."
