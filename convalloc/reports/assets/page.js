// Each long table gets a filter. The page is complete without it.
for (const box of document.querySelectorAll(".long")) {
  const rows = [...box.querySelectorAll("tbody tr")];
  const texts = rows.map(row => [...row.cells].map(c => c.textContent).join("\t").toLowerCase());
  const bar = document.createElement("div");
  const input = document.createElement("input");
  const count = document.createElement("output");
  bar.className = "filter";
  input.type = "search";
  input.placeholder = "Filter rows";
  input.setAttribute("aria-label", `Filter ${box.getAttribute("aria-label")}`);
  const filter = () => {
    const wanted = input.value.trim().toLowerCase();
    const kept = rows.filter((row, at) => !row.classList.toggle("filtered", !texts[at].includes(wanted)));
    const all = `${rows.length.toLocaleString("en")} rows here`;
    count.value = wanted ? `${kept.length.toLocaleString("en")} of the ${all}` : all;
  };
  input.addEventListener("input", filter);
  filter();
  bar.append(input, count);
  box.before(bar);
}
