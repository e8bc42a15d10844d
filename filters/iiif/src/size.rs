//! Works out how large an image will be from the `size` segment of its request.

fn number(text: &str) -> Option<f64> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    // Some servers read 0 as no limit, and cut a fraction down to it.
    text.parse().ok().filter(|number| is_plain && *number >= 1.0)
}

/// The longest edge, in pixels, that `size` gives for the whole image. Returns `None` if that is not
/// certain.
pub fn longest_edge(size: &str, dimensions: Option<(u32, u32)>) -> Option<f64> {
    let dimensions = dimensions.map(|(width, height)| (f64::from(width), f64::from(height)));
    let scaled = |scale: &dyn Fn(f64, f64) -> f64| {
        dimensions.map(|(width, height)| width.max(height) * scale(width, height))
    };
    if let Some(percent) = size.strip_prefix("pct:") {
        let percent = number(percent)?;
        return scaled(&|_, _| percent / 100.0);
    }
    match size.split_once(',') {
        None if matches!(size, "max" | "full") => scaled(&|_, _| 1.0),
        None => None,
        Some((wanted, "")) => number(wanted).and_then(|wanted| scaled(&|width, _| wanted / width)),
        Some(("", wanted)) => {
            number(wanted).and_then(|wanted| scaled(&|_, height| wanted / height))
        }
        // `!w,h` fits the image in a box, and `w,h` stretches it. Neither exceeds the larger number.
        Some((width, height)) => {
            Some(number(width.strip_prefix('!').unwrap_or(width))?.max(number(height)?))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_is_scaled_by_the_dimensions_of_the_image() {
        let edges =
            ["max", "pct:50", "100,", ",100"].map(|size| longest_edge(size, Some((400, 800))));
        assert_eq!(edges, [800.0, 400.0, 200.0, 100.0].map(Some));
    }

    #[test]
    fn without_dimensions_only_a_width_with_a_height_is_certain() {
        let edges = ["!100,200", "300,200", "100,", "max"].map(|size| longest_edge(size, None));
        assert_eq!(edges, [Some(200.0), Some(300.0), None, None]);
    }

    #[test]
    fn a_number_that_servers_read_differently_gives_no_size() {
        for size in ["0,0", "0.5,", "-1,", "1e1,", "^100,", "pct:0"] {
            assert_eq!(longest_edge(size, Some((400, 800))), None, "{size}");
        }
    }
}
