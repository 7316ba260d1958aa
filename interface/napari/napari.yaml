name: unsmear
display_name: unsmear
categories: ["Image Processing"]
contributions:
  commands:
    - id: unsmear.deconvolve
      title: Deconvolve a layer
      python_name: unsmear.napari.panel:Panel
  widgets:
    - command: unsmear.deconvolve
      display_name: Deconvolve
