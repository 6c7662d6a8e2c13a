"""An evaluation's tables and curves as files."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

from proxiqa.evaluation.published import write_curve
from proxiqa.evaluation.results import Results
from proxiqa.io.files import write_text
from proxiqa.reports.tables import file_stems, latex, markdown, paragraph, write_csv


def write_tables(results: Results, folder: Path) -> None:
    def write(name: str, header: str, rows: Iterable[Sequence[Any]], metrics: Sequence[str] = ()) -> None:
        write_csv(folder / f"{name}.csv", [*header.split(","), *metrics], rows)

    names, labels = results.metric_names, {coder.name: coder.label for coder in results.coders}
    points = (
        [each.codec, labels[each.codec](each.setting), each.image, each.bytes, each.bpp, *map(each.scores.get, names)]
        for each in results.points
    )
    write("points", "codec,setting,image,bytes,bpp", points, names)
    summaries = results.summaries.items()
    basis = results.baseline, "mean curves" if results.of_mean_curves else "each image"
    conventions = {metric.name: metric.conditions for metric in results.metrics}
    means = (
        [*key, each.mean, each.std, each.images, each.left_out, each.remark, *basis, conventions.get(key[1])]
        for key, each in summaries
    )
    write("bd_rate", "codec,metric,bd_rate,std,images,left_out,remark,baseline,basis,convention", means)
    of_means = (
        [codec, metric, curve, rate.value, "; ".join(sorted(rate.flags))]
        for (curve, codec, metric), rate in results.against_published.items()
    )
    write("bd_rate_mean_curves", "codec,metric,curve,bd_rate,flags", of_means)
    intervals = ([*key, each.low, each.high, each.left_out, each.remark] for key, each in summaries)
    write("bd_rate_intervals", "codec,metric,low,high,left_out,remark", intervals)
    best = ([*key, anchor, *summary] for key, (anchor, summary) in results.against_best.items())
    write("bd_rate_best_anchor", "codec,metric,anchor,bd_rate,std,images,low,high,left_out,remark", best)
    by_image = (
        [*key, image, rate.value, "; ".join(sorted(rate.flags))]
        for key, rates in results.by_image.items()
        for image, rate in zip(results.images, rates)
    )
    write("bd_rate_by_image", "codec,metric,image,bd_rate,flags", by_image)
    extras = results.best_table(), (["† codec", "metric", "remark"], results.remarks())
    tables = [results.table(), *((header, rows) for header, rows in extras if rows)]
    write_text(
        folder / "bd_rate.md", "\n".join([*(markdown(*table) for table in tables), paragraph(results.conditions)])
    )
    write_text(folder / "bd_rate.tex", latex(*results.table(), note=results.conditions))
    for coder, curve, stem in zip(results.coders, results.mean_curves, file_stems(labels).values()):
        settings = list(zip(*results.curves_of(curve.name)))
        times = {
            "encoding_time": [fmean(point.encode_seconds for point in own) for own in settings],
            "decoding_time": [fmean(point.decode_seconds for point in own) for own in settings],
        }
        described = replace(curve, description=f"{curve.description}. {results.conditions}")
        write_curve(folder / "curves" / f"{stem}.json", described, **times if coder.timed else {})
