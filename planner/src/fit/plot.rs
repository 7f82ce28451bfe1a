//! The picture of a fit: reuse distances beside budgets, both on logarithmic axes.

use std::error::Error;

use plotters::{coord::Shift, prelude::*};

use super::reuse::Reuse;

const BLUE: RGBColor = RGBColor(0, 114, 178);
const ORANGE: RGBColor = RGBColor(230, 159, 0);

type Line<'a> = (&'a str, RGBColor, Vec<(f64, f64)>);

pub(super) fn svg(reuse: &Reuse, algorithm_3: &[u32], fitted: &[u32]) -> String {
    let mut svg = String::new();
    draw(&mut svg, reuse, algorithm_3, fitted).expect("drawing into a string cannot fail");
    svg
}

fn draw(
    svg: &mut String,
    reuse: &Reuse,
    algorithm_3: &[u32],
    fitted: &[u32],
) -> Result<(), Box<dyn Error>> {
    let page = SVGBackend::with_string(svg, (1000, 400)).into_drawing_area();
    page.fill(&WHITE)?;
    let (left, right) = page.split_horizontally(500);

    let starts = (0..).map(|power| f64::from(power).exp2());
    let seen = starts.zip(&reuse.counts).filter(|(_, count)| **count > 0);
    let density: Vec<_> = seen
        .map(|(start, &count)| (start, count as f64 / start))
        .collect();
    let mean = reuse.counts.iter().sum::<u64>() as f64 / reuse.counts.len() as f64;
    let zipf = density
        .iter()
        .map(|&(start, _)| (start, mean / start))
        .collect();
    let lines = [
        ("Zipf, exponent 1", ORANGE, zipf),
        ("This trace", BLUE, density),
    ];
    panel(
        &left,
        "Reuse distance, in requests",
        "Requests at that distance",
        lines,
    )?;

    let by_age = |budgets: &[u32]| {
        (1..)
            .map(f64::from)
            .zip(budgets.iter().map(|&b| b.into()))
            .collect()
    };
    let lines = [
        ("Algorithm 3", ORANGE, by_age(algorithm_3)),
        ("Fitted", BLUE, by_age(fitted)),
    ];
    panel(&right, "Age of a set, in periods", "Slots a tick", lines)?;
    Ok(page.present()?)
}

fn panel(
    area: &DrawingArea<SVGBackend<'_>, Shift>,
    x_label: &str,
    y_label: &str,
    lines: [Line<'_>; 2],
) -> Result<(), Box<dyn Error>> {
    let points = || lines.iter().flat_map(|line| &line.2);
    let right = points().map(|point| point.0).fold(10.0, f64::max);
    let top = points().map(|point| point.1).fold(10.0, f64::max);
    let bottom = points().map(|point| point.1).fold(1.0, f64::min);
    let mut chart = ChartBuilder::on(area)
        .margin(16)
        .x_label_area_size(44)
        .y_label_area_size(72)
        .build_cartesian_2d(
            (1.0..right).log_scale(),
            (0.8 * bottom..1.25 * top).log_scale(),
        )?;
    // A short axis gets a line at every digit, and their labels would overlap.
    let tick = |value: &f64| {
        let text = (*value as f32).to_string();
        let is_round = matches!(text.trim_matches(['0', '.']), "1" | "2" | "5");
        if is_round { text } else { String::new() }
    };
    chart
        .configure_mesh()
        .max_light_lines(0)
        .label_style(("sans-serif", 15))
        .x_label_formatter(&tick)
        .y_label_formatter(&tick)
        .x_desc(x_label)
        .y_desc(y_label)
        .draw()?;
    for (name, colour, points) in lines {
        let stroke = colour.stroke_width(2);
        let series = chart.draw_series(LineSeries::new(points, stroke))?;
        series
            .label(name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], stroke));
    }
    let mut legend = chart.configure_series_labels();
    legend
        .position(SeriesLabelPosition::UpperRight)
        .label_font(("sans-serif", 15));
    Ok(legend.background_style(WHITE).draw()?)
}
