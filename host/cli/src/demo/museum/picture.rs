//! Draws the museum's two sample images.

pub const WIDTH: u16 = 600;
pub const HEIGHT: u16 = 400;

/// The colours of the sky, of the sun or moon, and of three ridges from far to near.
type Palette = [[u8; 3]; 5];
const DAY: Palette =
    [[190, 222, 232], [255, 240, 190], [226, 190, 140], [200, 150, 96], [150, 100, 62]];
const NIGHT: Palette = [[24, 32, 66], [240, 236, 214], [70, 72, 116], [48, 50, 90], [28, 28, 56]];

fn colour(palette: &Palette, x: f32, y: f32) -> [u8; 3] {
    let ridge = |number: f32| {
        170.0 + 55.0 * number + 22.0 * (x / (130.0 - 20.0 * number) + 2.0 * number).sin()
    };
    match [1.0, 2.0, 3.0].into_iter().filter(|number| y > ridge(*number)).count() {
        0 => palette[usize::from((x - 440.0).hypot(y - 100.0) < 42.0)],
        nearest => palette[1 + nearest],
    }
}

pub fn dunes(is_night: bool) -> Result<Vec<u8>, png::EncodingError> {
    let palette = if is_night { &NIGHT } else { &DAY };
    let row = |y: u16| (0..WIDTH).flat_map(move |x| colour(palette, x.into(), y.into()));
    let mut file = Vec::new();
    let mut encoder = png::Encoder::new(&mut file, WIDTH.into(), HEIGHT.into());
    encoder.set_color(png::ColorType::Rgb);
    encoder.write_header()?.write_image_data(&(0..HEIGHT).flat_map(row).collect::<Vec<_>>())?;
    Ok(file)
}
