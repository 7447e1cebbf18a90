"""The summary of a monitor: what is decided, what may stop, and the guarantee that holds."""

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.sequential.columns import RUNNING
from cbmframe.means.policy import DECISIONS, UNDECIDED
from cbmframe.means.sequential.design import StudyDesign
from cbmframe.means.sequential.study import RunningStudy
from cbmframe.monitoring.look import Look
from cbmframe.report import numbers
from cbmframe.report.comparison_parts import (
    LOOSELY_EQUAL,
    effect_columns,
    group_order,
    leading_rows,
    level_cells,
    rule_name,
    stop_sentence,
    study_tables,
    study_verdict,
    tested_against,
)
from cbmframe.report.guarantee import promise, shown_notes
from cbmframe.report.intervals import about_intervals
from cbmframe.report.summary import Summary, rows_dropped
from cbmframe.tables.labels import label_text


def summarise(look: Look, detail: bool) -> Summary:
    name = "ANOVA" if look.is_anova else "directional test"
    title, study = f"Sequential constrained Bayesian {name}: {look.formula}", look.study
    if study is None:
        verdict = (
            f"Verdict: undecided. Continue: the first look must wait for {look.intake.awaited}."
        )
        return Summary(
            title,
            (f"{_intake(look, detail)}.",),
            (),
            verdict,
            (),
            tuple(map(look.layout.worded, look.notes)),
        )
    rows = leading_rows(look, look.decisions.leading(look.decisions.levels))
    ends = look.intervals(rows)
    return Summary(
        title,
        tuple(_facts(look, study, detail)),
        study_tables(look, rows, _columns(look, study, rows, ends, detail)),
        study_verdict(look, look.latest.estimate, look.latest.se, ends, study.design.together),
        (
            _next_step(look, study),
            *promise(look, look.guarantee, look.notes, detail),
            *about_intervals(look, rows, ends),
            *_loosely_equal(look, rows),
        ),
        shown_notes(look.layout, look.notes, detail),
    )


def _intake(look: Look, detail: bool) -> str:
    totals = look.study is not None and look.study.design.totals
    text = numbers.counted(look.n_obs, "row" if totals else "observation")
    if look.study is not None and look.study.design.paired:
        text += f" in {numbers.counted(look.n_obs // 2, 'pair')}"
    return f"{text} so far" + f"; {rows_dropped(look.n_dropped)}" * bool(look.n_dropped or detail)


def _facts(look: Look, study: RunningStudy, detail: bool) -> list[str]:
    design, group = study.design, look.layout.group
    facts = ["; ".join([_intake(look, detail), design.basis, *tested_against(look)]) + "."]
    facts.append(_timing(look, design))
    if (study.pace == RUNNING).any():
        facts.append("Groups that run ahead count in full, with more rows than n used.")
    if detail:
        facts.append(
            f"{study.multipliers.kind.capitalize()} multipliers; {rule_name(design.policy)}."
        )
        facts += [] if group is None else [group_order(group)]
    return facts


def _timing(look: Look, design: StudyDesign) -> str:
    group, stride, max_n = look.layout.group, design.timing.stride, look.intake.max_n
    unit = "pair" if design.paired else "row" if design.totals else "observation"
    each = "" if group is None or design.paired else " in each group"
    every = (unit if stride == 1 else numbers.counted(stride, unit)) + each
    if group is not None and (design.block > 1).any():
        blocks = zip(design.block, map(label_text, group.labels), strict=True)
        *most, last = (f"{size:,} of {label}" for size, label in blocks)
        every = f"{', '.join(most)} and {last}"
    start = f"from {min_n:,}, " if (min_n := look.intake.min_n) else ""
    end = f"up to {max_n:,}" if max_n else "with no limit"
    early = ", with early claims" * (
        design.early_claims and bool(np.any(design.hypotheses.has_margin))
    )
    return f"A look after every {every}, {start}{end}{early}."


def _columns(
    look: Look, study: RunningStudy, rows: Ints, ends: Floats, detail: bool
) -> dict[str, list[str]]:
    latest, made = look.latest, look.decisions
    words = (*DECISIONS, numbers.MISSING)
    columns = {
        "n used": list(map(numbers.count, latest.n_used[rows])),
        **effect_columns(
            look, rows, latest.estimate[rows], latest.se[rows], ends, look.interval_level
        ),
        "t": list(map(numbers.fixed, latest.statistic[rows])),
        "Decision": [words[each] for each in made.decision[rows]],
        "Leans": [words[each] for each in made.leaning[rows]],
        "Level": level_cells(look, study.design.policy, rows),
        "Next": ["stop" if stopped else "continue" for stopped in look.stopped[rows]],
    }
    if not detail:
        del columns["t"]
    if look.layout.size == 1:  # the sentence below the table says it
        del columns["Next"]
    if not detail or (made.decision[rows] != UNDECIDED).all():
        del columns["Leans"]
    return columns


def _loosely_equal(look: Look, rows: Ints) -> list[str]:
    if look.loosely_equal[rows].any():
        return [f"{LOOSELY_EQUAL}: all of its interval remains possible."]
    return []


def _next_step(look: Look, study: RunningStudy) -> str:
    size = look.layout.size
    if look.done and study.failed.sum() == (look.decision == UNDECIDED).sum():
        return stop_sentence(look, "no test is possible")
    if look.done:
        return stop_sentence(look, "max_n came before a decision")
    if study.design.together:
        return "Continue: decisions may change until one look decides every comparison."
    going = int((~look.stopped).sum())
    if not going:
        return "Continue: some of the labels that streams= allows for have not come yet."
    if going == size:
        return "Continue: nothing is decided yet."
    return f"Continue with {going:,} of the {size:,} comparisons. The others have stopped for good."
