// Draws the layers of explore(), with a switch and a legend. Names reach the page only as text nodes.
// folium passes this file through Jinja, so it must not hold an opening brace followed by a brace, "%" or "#".
(map, data) => {
  const add = (parent, tag, style, text) => {
    const node = L.DomUtil.create(tag, "", parent);
    node.style.cssText = style;
    if (text !== undefined) node.textContent = text;
    return node;
  };

  const colourOf = (layer, value) => {
    if (value === null) return data.noData;
    return layer.colours[layer.edges.slice(1, -1).filter((edge) => edge <= value).length];
  };

  const short = (value) => {
    if (value === null) return "no value";
    return Math.abs(value) >= 1000 ? Math.round(value) : Number(value.toPrecision(4));
  };

  const tooltip = (shape) => {
    const box = add(null, "div", "font: 13px sans-serif");
    const row = shape.feature.id;
    if (data.names) add(box, "div", "font-weight: bold", data.names[row]);
    for (const [title, values] of data.observed) add(box, "div", "", `${title}: ${short(values[row])}`);
    data.layers.forEach((layer, k) => {
      const limits = data.limits[k].map((values) => values[row]).filter((limit) => limit !== null);
      const interval = limits.length === 2 ? ` (${data.interval} ${limits.map(short).join(" to ")})` : "";
      add(box, "div", "", `${layer.title}: ${short(data.values[k][row])}${interval}`);
    });
    return box;
  };

  const drawFeatures = () => {
    const features = data.shapes.map((geometry, id) => ({ type: "Feature", id, geometry }));
    const many = features.length > 1000;
    const pointToLayer = (_, place) => L.circleMarker(place, { radius: many ? 3 : 6 });
    const group = L.geoJSON(features, { pointToLayer, smoothFactor: 0 });
    group.bindTooltip(tooltip, { sticky: true }).addTo(map);
    return (k) =>
      group.setStyle((feature) => {
        const fillColor = colourOf(data.layers[k], data.values[k][feature.id]);
        if (feature.geometry.type.endsWith("LineString")) return { color: fillColor, weight: 3 };
        return { fillColor, fillOpacity: 0.85, stroke: !many, color: "#555", weight: 0.5 };
      });
  };

  const drawPictures = () => {
    const overlay = L.imageOverlay(data.pictures[0], data.bounds, { opacity: 0.85 }).addTo(map);
    overlay.on("load", () => (overlay.getElement().style.imageRendering = "pixelated"));
    return (k) => overlay.setUrl(data.pictures[k]);
  };

  const paint = data.pictures ? drawPictures() : drawFeatures();
  const panel = add(null, "form", "background: white; padding: 8px 10px; font: 13px/1.5 sans-serif; overflow: auto");
  panel.className = "leaflet-bar cfgeo-panel";
  panel.style.maxHeight = "85vh";
  const choices = add(panel, "div", "margin-bottom: 6px");
  const legend = add(panel, "div", "");
  legend.className = "cfgeo-legend";

  const show = (k) => {
    const layer = data.layers[k];
    paint(k);
    legend.replaceChildren();
    add(legend, "div", "font-weight: bold", layer.unit);
    for (let index = layer.colours.length - 1; index >= 0; index--) {
      const line = add(legend, "div", "display: flex; gap: 6px");
      add(line, "span", "width: 18px").style.background = layer.colours[index];
      add(line, "span", "", layer.labels[index]);
    }
  };

  data.layers.forEach((layer, k) => {
    const label = add(choices, "label", "display: block; cursor: pointer");
    const button = add(label, "input", "margin: 0 6px 0 0");
    Object.assign(button, { type: "radio", name: "layer", checked: k === 0, onchange: () => show(k) });
    add(label, "span", "", layer.title);
  });
  L.DomEvent.disableClickPropagation(panel);
  L.DomEvent.disableScrollPropagation(panel);
  Object.assign(L.control({ position: "topright" }), { onAdd: () => panel }).addTo(map);
  show(0);

  const missing = add(panel, "div", "margin-top: 6px; color: #a00");
  map.eachLayer((layer) => layer.once("tileerror", () => (missing.textContent = "The base map could not be loaded.")));
  document.getElementById("cfgeo-not-loaded")?.remove();
};
