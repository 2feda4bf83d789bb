// Arithmatex wraps each formula in \( \) or \[ \]. Without KaTeX, its source stays readable.
for (const element of window.katex ? document.querySelectorAll(".arithmatex") : []) {
  const source = element.textContent.trim();
  const displayMode = source.startsWith("\\[");
  katex.render(source.slice(2, -2), element, { displayMode, throwOnError: false });
}
