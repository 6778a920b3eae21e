//! Horizontal bars as an SVG, in the look of the line chart.

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::axis::Axis;
use super::chart::{Area, Drawn, FONT, GRID, INK, to_svg};
use super::text::{compact, grouped, printable};

const ROW_HEIGHT: u32 = 72;
const AXIS_HEIGHT: u32 = 96;
const CHARACTER_WIDTH: u32 = 15;

#[derive(Clone, Debug)]
pub(crate) struct Bar {
    pub(crate) label: String,
    pub(crate) colour: RGBColor,
    pub(crate) value: f64,
    /// The lowest and the highest, drawn as a whisker.
    pub(crate) range: (f64, f64),
}

#[derive(Clone, Debug)]
pub(crate) struct BarChart {
    pub(crate) width: u32,
    /// The axis's title.
    pub(crate) title: String,
    /// From top to bottom.
    pub(crate) bars: Vec<Bar>,
}

impl BarChart {
    pub(crate) fn svg(&self) -> String {
        let height = 20 + ROW_HEIGHT * self.bars.len() as u32 + AXIS_HEIGHT;
        to_svg((self.width, height), |area| self.draw(area))
    }

    fn draw(&self, area: Area<'_>) -> Drawn {
        area.fill(&WHITE)?;
        let longest = self.bars.iter().map(|bar| bar.label.chars().count()).max().unwrap_or(0);
        let x = Axis::linear(&self.title, self.bars.iter().map(|bar| bar.range.1), compact);
        let mut plot = ChartBuilder::on(&area)
            .margin_top(20)
            .margin_left((48 + CHARACTER_WIDTH * longest as u32).min(self.width / 2))
            .margin_right(170)
            .x_label_area_size(AXIS_HEIGHT)
            .build_cartesian_2d(x, self.bars.len() as f64..0.0)?;
        plot.configure_mesh()
            .disable_y_mesh()
            .x_desc(&self.title)
            .label_style(FONT.into_font().color(&INK))
            .bold_line_style(GRID.stroke_width(2))
            .axis_style(GRID.stroke_width(2))
            .set_all_tick_mark_size(8)
            .draw()?;
        let text = |side| FONT.into_font().color(&INK).pos(Pos::new(side, VPos::Center));
        for (row, bar) in self.bars.iter().enumerate() {
            let pixel = |x| plot.backend_coord(&(x, row as f64 + 0.5));
            let [(left, y), (end, _), (low, _), (high, _)] =
                [0.0, bar.value, bar.range.0, bar.range.1].map(pixel);
            area.draw(&Rectangle::new([(left, y - 22), (end, y + 22)], bar.colour.filled()))?;
            for line in [
                [(low, y), (high, y)],
                [(low, y - 9), (low, y + 9)],
                [(high, y - 9), (high, y + 9)],
            ] {
                area.draw(&PathElement::new(line, BLACK.stroke_width(2)))?;
            }
            let label: String = bar.label.chars().map(printable).collect();
            area.draw_text(&label, &text(HPos::Right), (left - 16, y))?;
            area.draw_text(&grouped(bar.value), &text(HPos::Left), (high + 14, y))?;
        }
        area.present()
    }
}
