import io

from matplotlib.image import imread

from popsim.plots import new_figure


def test_a_figure_offers_a_notebook_its_picture():
    figure = new_figure(3, 2)
    assert imread(io.BytesIO(figure._repr_png_())).shape[:2] == (2 * figure.dpi, 3 * figure.dpi)
