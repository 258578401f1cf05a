"""The bench's result, for people."""

from sim.bench.measure import Result


def table(result: Result) -> str:
    width, height = result.size
    lines = [
        f"{result.machine}, OpenCV {result.opencv}, one thread.",
        f"{result.frames} rendered frames of {width}x{height}.",
        "",
        f"{'':30}{'CPU, ms':>9}{'of stock':>10}{'towers found':>14}{'bearing RMS, deg':>18}",
    ]
    for row in result.contenders:
        error = "-" if row.bearing_rms_deg is None else f"{row.bearing_rms_deg:.3f}"
        lines.append(
            f"{row.name:30}{row.cpu_ms:9.2f}{row.share_of_stock:10.1%}{row.towers_found:14.1%}{error:>18}"
        )
    lines += ["", f"{'ringform by stage, ms':30}{'mean':>9}{'50%':>8}{'90%':>8}{'99%':>8}"]
    lines += [
        f"{stage.name:30}{stage.mean_ms:9.2f}{stage.p50_ms:8.2f}{stage.p90_ms:8.2f}{stage.p99_ms:8.2f}"
        for stage in result.stages
    ]
    lines += [
        "",
        f"Not counted: the first frame, searched whole in {result.first_frame_ms:.1f} ms.",
    ]
    return "\n".join(lines)
